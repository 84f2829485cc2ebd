"""Progress bars for long work deep inside a fit or a plan. They are off unless asked for."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
_shown = ContextVar("shown", default=False)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Show the bars of this block, if they are wanted."""
    token = _shown.set(wanted)
    try:
        yield
    finally:
        _shown.reset(token)


def track(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """The items, with a bar that goes when they have."""
    return tqdm(items, what, total, leave=False, mininterval=0.5) if _shown.get() else items
