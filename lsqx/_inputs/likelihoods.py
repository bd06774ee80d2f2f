"""What the members of `lsqx.losses` have in common: arrays that broadcast as `sigma` does, and maybe a function."""

from collections.abc import Callable
from typing import Any, Self

from .._backend import Array, replace
from .arrays import ArrayLike


class Noise:
    _arrays: tuple[ArrayLike, ...]
    _function: Callable[..., Array] | None = None
    _density: Any = None  # the solver's own form of it, if it has no function

    def _with(self, **changes: object) -> Self:
        return replace(self, **{f"_{name}": value for name, value in changes.items()})  # type: ignore[type-var]

    def __repr__(self) -> str:
        shown = [f"array of shape {tuple(a.shape)}" if getattr(a, "ndim", 0) else repr(a) for a in self._arrays]
        shown = shown if self._function is None else [getattr(self._function, "__name__", "function"), *shown]
        return f"{type(self).__name__}({', '.join(shown)})"
