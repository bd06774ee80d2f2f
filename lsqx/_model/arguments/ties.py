"""Parameters that are functions of others. The solver sees the untied ones, and the ties as a part of the model."""

import graphlib
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import Model
from ..._inputs.names import array_named, entry_names
from ..._record.running.world import inside
from ..._result.report import listed
from ..._stored import stored_as
from ..signature import Signature
from .by_name import OfNames, of_names, one_value
from .shapes import Shapes


def stem_of(name: str) -> str:
    return name.partition("[")[0]


@stored_as("Extended")
@dataclass(frozen=True, eq=False)
class Extended:
    """A model that also takes the names that only ties use or give, after its own, and ignores them."""

    function: Model
    names: tuple[str, ...]
    taken: int  # how many are its own

    @property
    def flat_signature(self) -> Signature:
        return Signature.of_names(self.names)

    def __call__(self, x: Array, *params: Array) -> Array:
        bound = Signature.of(self.function).bind(inside(self.function), self.names[: self.taken])
        return bound(x, *params[: self.taken])


@stored_as("Tie")
class Tie(NamedTuple):
    name: str
    shape: tuple[int, ...]
    function: OfNames

    @property
    def gives(self) -> list[str]:
        return entry_names(self.name, self.shape)

    @property
    def needs(self) -> set[str]:
        """A function takes an entry's array whole, though it may only read those that are untied or tied before it."""
        is_entry = stem_of(self.name) != self.name
        return {name for name in self.function.reads if not (is_entry and stem_of(name) == stem_of(self.name))}

    def entries(self, known: Mapping[str, Array], unknown: float) -> dict[str, Array]:
        value = self.function(*(known.get(name, unknown) for name in self.function.reads))
        if not self.shape:
            return {self.name: one_value(value, self.function.what)}
        value = np.asarray(value) if isinstance(value, list | tuple) else value
        if np.ndim(value) and np.shape(value)[: len(self.shape)] != self.shape:
            raise ValueError(f"{self.function.what} returned shape {np.shape(value)}, but {self.shape} was expected")
        return {name: value[at] if np.ndim(value) else value for name, at in zip(self.gives, np.ndindex(self.shape))}


@stored_as("Ties")
class Ties(NamedTuple):
    names: tuple[str, ...]  # all that a fit reports
    ties: tuple[Tie, ...] = ()  # each after those that it needs

    @property
    def tied(self) -> tuple[str, ...]:
        given = {name for tie in self.ties for name in tie.gives}
        return tuple(name for name in self.names if name in given)

    @property
    def untied(self) -> tuple[str, ...]:
        tied = set(self.tied)
        return tuple(name for name in self.names if name not in tied)

    def behind(self, wanted: Collection[str]) -> set[str]:
        """These names, and all from which they follow."""
        found = set(wanted)
        for tie in reversed(self.ties):
            found |= set(tie.function.reads) if found.intersection(tie.gives) else set()
        return found

    def values(self, params: Sequence[Array], wanted: Sequence[str], unknown: float = math.nan) -> list[Array]:
        """From those of the untied parameters. No tie is called that they do not need."""
        known, needed = dict(zip(self.untied, params)), self.behind(wanted)
        for tie in self.ties:
            known |= tie.entries(known, unknown) if needed.intersection(tie.gives) else {}
        return [known[name] for name in wanted]


def ties_among(names: tuple[str, ...], shapes: Shapes, tied: Mapping[str, Callable[..., Array]]) -> Ties:
    rest = {name: shape for name, shape in (shapes or dict.fromkeys(names, ())).items() if name not in tied}
    ties: dict[str, Tie] = {}
    for name, function in tied.items():
        if (found := array_named(name, names)) is None:
            raise ValueError(f"tied names {name!r}, but the parameters are {listed(names)}")
        ties[name] = Tie(name, found[1], of_names(function, f"tied[{name!r}]", names, rest))
    source = {entry: tie.name for tie in ties.values() for entry in tie.gives}
    for name in (name for name in ties if stem_of(name) != name and stem_of(name) in ties):
        raise ValueError(f"tied names both {stem_of(name)!r} and {name!r}; keep one")
    if len(source) == len(names):
        raise ValueError("tied leaves no parameter to fit")
    graph = {name: sorted({source[need] for need in tie.needs if need in source}) for name, tie in ties.items()}
    for first, second in itertools.combinations(ties, 2):
        graph[second] += [first] if stem_of(first) == stem_of(second) and first in ties[second].function.reads else []
    try:
        return Ties(names, tuple(ties[name] for name in graphlib.TopologicalSorter(graph).static_order()))
    except graphlib.CycleError as error:
        raise ValueError(f"tied goes round in a circle: {' → '.join(error.args[1])}") from None


@stored_as("Tied")
@dataclass(frozen=True, eq=False)
class Tied:
    """A model, or its Jacobian, that takes the untied parameters."""

    function: Model  # it takes them all, by position
    ties: Ties
    taken: int  # how many of them it reads

    @property
    def flat_signature(self) -> Signature:
        return Signature.of_names(self.ties.untied)

    def __call__(self, x: Array, *params: Array) -> Array:
        names = self.ties.names
        ignored = [params[0]] * (len(names) - self.taken)
        return self.function(x, *self.ties.values(params, names[: self.taken]), *ignored)


@stored_as("TiedWithGuess")
@dataclass(frozen=True, eq=False)
class TiedWithGuess(Tied):
    def guess(self, x: ArrayLike, y: ArrayLike) -> dict[str, ArrayLike]:
        found = self.function.guess(x, y)  # type: ignore[attr-defined]
        return {name: found[name] for name in self.ties.untied if name in found}
