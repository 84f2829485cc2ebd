"""Noticing that something else has moved an environment.

An episode goes on from one call of `learn` to the next, and past callbacks. If anything steps or
resets the environment in between, the last observation no longer leads to the next one.
"""

from typing import Any

MOVES = ("reset", "step", "step_async", "env_method")  # the last two are a `VecEnv`'s


class Tripwire:
    """Lies in front of an object's methods, until the first call of one takes it away."""

    def __init__(self, target: Any) -> None:
        self.target, self._laid = target, True
        names = [name for name in MOVES if hasattr(target, name)]
        self._hidden = {name: vars(target)[name] for name in names if name in vars(target)}
        self._wires = {name: _Wire(self, name) for name in names}
        vars(target).update(self._wires)

    def lift(self) -> bool:
        """Leave the object as it was, and say whether the wire was still there."""
        laid, self._laid = self._laid, False
        if laid:
            for name in self._wires:
                vars(self.target).pop(name, None)
            vars(self.target).update(self._hidden)
        return laid


class _Wire:
    def __init__(self, tripwire: Tripwire, name: str) -> None:
        self._tripwire, self._name = tripwire, name
        self.__wrapped__ = getattr(tripwire.target, name)  # also gives `inspect` the signature

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._tripwire.lift()
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle of the object gets its plain method."""
        return getattr, (self._tripwire.target, self._name)
