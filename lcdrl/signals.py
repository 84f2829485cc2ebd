"""Letting work be saved when a scheduler or a closing terminal ends the process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDING = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


class Terminated(SystemExit):
    """To those signals what `KeyboardInterrupt` is to Ctrl-C. Its code is the shell's."""


@contextmanager
def unwinding() -> Iterator[None]:
    """In this block they raise `Terminated`, unless the user has a handler of their own."""

    def unwind(number: int, _: Any) -> None:
        raise Terminated(128 + number)

    allowed = threading.current_thread() is threading.main_thread()
    taken = [number for number in ENDING if allowed and signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
