"""Progress bars for long work deep inside a fit or a plan. They are off unless a command asks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
_shown = ContextVar("shown", default=False)


@contextmanager
def shown() -> Iterator[None]:
    """Show the bars of this block."""
    token = _shown.set(True)
    try:
        yield
    finally:
        _shown.reset(token)


def track(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """The items, with a bar that goes when they have."""
    return tqdm(items, what, total, leave=False, mininterval=0.5) if _shown.get() else items
