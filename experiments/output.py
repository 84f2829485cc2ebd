"""Folders, tables and figures that commands write."""

import csv
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lcdrl.storage import atomic

Row = dict[str, Any]


def slug(text: str) -> str:
    """Text that is safe as one part of a file name."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", text).strip("-")[:60] or "unnamed"


def write_json(path: Path, contents: Any) -> None:
    """Write JSON, atomically."""
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(contents, indent=2, default=str), encoding="utf-8")


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows, atomically. Text that a spreadsheet would run as a formula gets a leading '."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\s=+\-@]", value) else value

    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _columns(rows))
        writer.writeheader()
        writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)


def write_table(stem: Path, rows: Sequence[Row]) -> None:
    """Write `<stem>.csv` and `<stem>.md`, and print the table."""
    columns = _columns(rows)
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(r.get(c, "")) for c in columns] for r in rows),
    ]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    write_csv(stem.with_suffix(".csv"), rows)
    with atomic(stem.with_suffix(".md")) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(text, flush=True)


def cell(value: Any) -> str:
    """A value, or a list of them, as a table shows it."""
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.{4 if abs(value) >= 10 else 3}g}"
    return str(value).replace("|", r"\|")


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
