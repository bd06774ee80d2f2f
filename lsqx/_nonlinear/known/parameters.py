"""A call's parameters, tied and untied, and the functions that are made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of
from ..._inputs.arrays import ArrayLike, as_array
from ..._inputs.calls import Fixed, Masks, Model
from ..._inputs.constraints import bounds_as_pair
from ..._model.arguments.by_name import OfNames
from ..._model.arguments.ties import Tied, Ties
from ..._model.sides.curves import Part, Parts, parts_at
from ..unknowns import Unknowns


class Side(NamedTuple):
    """A function that is still to be prepared."""

    function: Parts
    parts: tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class Values:
    """Of some names, from the untied parameters; or what a function makes of those that it reads."""

    ties: Ties
    names: tuple[str, ...]
    function: OfNames | None = None

    def __call__(self, *params: Array) -> Sequence[Array]:
        values = self.ties.values(params, self.names)
        if self.function is None:
            return values
        found = self.function(*values)
        if found is None or isinstance(found, Mapping):
            raise TypeError(f"{self.function.what} must return numbers, not {type(found).__name__}")
        return found if isinstance(found, list | tuple) else [found]


class Parameters(NamedTuple):
    ties: Ties
    unknowns: Unknowns  # the untied ones
    complex_params: tuple[bool, ...]  # for each that is reported

    @staticmethod
    def of(model: Model | None, unknowns: Unknowns) -> "Parameters":
        if not isinstance(model, Tied):
            return Parameters(Ties(unknowns.names), unknowns, unknowns.complex_params)
        ties, flags = model.ties, dict(zip(unknowns.names, unknowns.complex_params))
        for name, part in zip(ties.tied, parts_at(Values(ties, ties.tied), unknowns.first_start())):
            if part.shape:
                raise ValueError(f"the tie of {name!r} must give one number, not the shape {part.shape}")
            flags[name] = part.is_complex
        _check_order_of_entries(ties, unknowns.first_start())
        return Parameters(ties, unknowns, tuple(flags[name] for name in ties.names))

    def flags_of(self, names: Sequence[str]) -> tuple[bool, ...]:
        flags = dict(zip(self.ties.names, self.complex_params))
        return tuple(flags[name] for name in names)

    @property
    def is_tied(self) -> tuple[bool, ...]:
        """For each real unknown that is reported."""
        tied = set(self.ties.tied)
        return tuple(name in tied for name, flag in zip(self.ties.names, self.complex_params) for _ in range(1 + flag))

    def values_of(self, names: Sequence[str]) -> Side:
        return Side(Values(self.ties, tuple(names)), tuple(Part((), flag) for flag in self.flags_of(names)))

    def side(self, function: Parts) -> Side:
        return Side(function, parts_at(function, self.unknowns.first_start()))


def _check_order_of_entries(ties: Ties, start: Sequence[Array]) -> None:
    names = [tie.name for tie in ties.ties if tie.name in tie.function.reads]
    with np.errstate(all="ignore"):
        found = zip(names, *(ties.values(start, names, unknown) for unknown in (np.nan, 1.0)))
    for name, value, other in found:
        if backend_of(value).has_values(value) and value != value and other == other:
            raise ValueError(f"tied goes round in a circle: {name!r} reads itself, or an entry that is tied after it")


def bounds_on(bounds: ArrayLike, names: Sequence[str]) -> ArrayLike:
    """Of a call with ties, which has them by name."""
    if bounds is None:
        return None
    return tuple({name: side[name] for name in names if name in (side or ())} for side in bounds_as_pair(bounds))


def fixed_among_untied(fixed: Fixed, ties: Ties) -> Fixed:
    """Likewise."""
    if not isinstance(fixed, Masks):
        return fixed
    for name in set(ties.tied) & set(fixed.flags):
        backend = backend_of(mask := as_array(fixed.flags[name], "fixed"))
        if backend.has_values(mask) and np.any(backend.to_host(mask)):
            raise ValueError(f"{name!r} is both tied and fixed; keep one")
    return Masks({name: mask for name, mask in fixed.flags.items() if name not in ties.tied})
