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


@contextmanager
def deferred() -> Iterator[None]:
    """Hold back Ctrl-C and those signals until the block ends, for code that would swallow them."""
    caught: list[int] = []
    allowed = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, *ENDING) if allowed}
    taken = {number: handler for number, handler in handlers.items() if callable(handler)}
    for number in taken:
        signal.signal(number, lambda own, _: caught.append(own))
    try:
        yield
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)
        for own in caught:
            signal.raise_signal(own)
