"""A user's function of a fit's parameters, which takes those that it needs by name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from ..._backend import Array
from ..._inputs.containers.quantities import unit_of
from ..._inputs.names import array_named
from ..._record.running.world import inside
from ..._result.report import listed
from ..._stored import stored_as
from .shapes import Shapes, flat_names, gathered

_Kind = inspect.Parameter


@stored_as("OfNames")
@dataclass(frozen=True, eq=False)
class OfNames:
    function: Callable[..., Array]
    what: str  # as messages call it
    shapes: Shapes  # of the parameters that it takes
    by_position: int  # how many of them

    @property
    def reads(self) -> tuple[str, ...]:
        return flat_names(self.shapes)

    def __call__(self, *entries: Array) -> Array:
        """They are those that it `reads`."""
        split, params = self.by_position, gathered(entries, self.shapes)
        value = inside(self.function)(*params[:split], **dict(zip(list(self.shapes)[split:], params[split:])))
        if (unit := unit_of(value)) is not None:
            raise TypeError(f"{self.what} gave the unit {unit}; return a plain number, and attach it afterwards")
        return value


def of_names(function: Callable[..., Array], what: str, names: tuple[str, ...], rest: Shapes) -> OfNames:
    """`names` lists each entry of a parameter that is an array. A `**parameters` gets the `rest`."""
    declared = inspect.signature(function).parameters.values()
    named = [p for p in declared if p.kind not in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)]
    shapes = {p.name: found[1] for p in named if (found := array_named(p.name, names))}
    for name in (p.name for p in named if p.name not in shapes and p.default is p.empty):
        raise ValueError(f"{what} takes {name!r}, but the parameters are {listed(names)}")
    if any(p.kind == _Kind.VAR_KEYWORD for p in declared):
        shapes |= rest
    return OfNames(function, what, shapes, sum(p.kind == _Kind.POSITIONAL_ONLY and p.name in shapes for p in named))


def one_value(value: Array, what: str) -> Array:
    if value is None or isinstance(value, tuple | list | dict):
        raise TypeError(f"{what} must return one number, not {type(value).__name__}")
    return value
