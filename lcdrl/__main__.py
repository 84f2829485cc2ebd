"""`python -m lcdrl`, the same as the `lcdrl` command."""

from lcdrl.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
