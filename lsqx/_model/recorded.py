"""The fast way: a model that is recorded once and differentiated exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Tile
from .._inputs.constraints import Bounds
from .._linalg.stacks import join
from .._record.derivatives import Term, differentiate
from .._record.graph import in_order
from .._record.operations import cost_of
from .._record.program import Program
from .._record.structure import has_kinks, linear_unknowns, may_be_nonzero, mixes
from .._record.symbols import ModelGraph, Symbol
from .curve import Accuracy, Curve, Linearised


class Tangent(NamedTuple):
    """How a model's value changes along a direction, as JAX's autodiff has it. It is linear in the direction."""

    change: Symbol
    direction: list[Symbol]
    is_custom: bool  # some rule in it may differ from the slope of the values, on purpose


class Structure(NamedTuple):
    """What a solver may take for granted."""

    is_linear: tuple[bool, ...]  # for each unknown; the model is linear in all of those at once
    has_kinks: bool
    mixes: bool  # its observations
    pattern: np.ndarray  # (m or 1, n), false where the Jacobian is always zero


class Record(NamedTuple):
    graph: ModelGraph
    unknowns: list[Symbol]
    predictors: list[Symbol]  # those whose values are not known
    written: list[Symbol]  # the model's value, or the columns of a Jacobian
    outputs: list[Symbol]  # the same, lowered if that pays
    may_raise: bool = False  # the function raises somewhere, and there the record gives NaN
    sides: tuple[Symbol, ...] = ()  # for each side of a branch, 1 where it is taken and else 0
    tangent: Tangent | None = None

    def slopes(self, free: Sequence[bool]) -> tuple[list[Term], bool]:
        """The Jacobian's columns, and whether they are exact."""
        output, moved = self.tangent[:2] if self.tangent else (self.outputs[0], self.unknowns)
        return differentiate(output, [u if is_free else None for u, is_free in zip(moved, free)], self.graph.eps)

    def structure(self, free: Sequence[bool]) -> Structure:
        (output,), moving = self.written, [unknown for unknown, is_free in zip(self.unknowns, free) if is_free]
        is_custom = self.tangent is not None and self.tangent.is_custom
        linear = iter(linear_unknowns(output, moving))
        parts = may_be_nonzero([self.graph.symbol(part) for term in self.slopes(free)[0] for part in term])
        columns = [np.atleast_1d(factor & field) for factor, field in zip(parts[::2], parts[1::2])]
        return Structure(
            tuple(is_free and next(linear) and not is_custom for is_free in free),
            has_kinks(output, moving),
            mixes(output, self.predictors, moving),
            np.stack(np.broadcast_arrays(*columns), axis=1),
        )


@dataclass(frozen=True)
class RecordedValues:
    program: Program

    def reversible(self) -> "RecordedValues":
        return RecordedValues(self.program.reversible())

    def blurred(self, eps: float, seed: int) -> "RecordedValues":
        return RecordedValues(self.program.blurred(eps, seed))

    def __call__(self, params: Array, tile: Tile) -> Array:
        return self.program(params, tile)[0]


@dataclass(frozen=True)
class RecordedCurve(Curve):
    function: RecordedValues
    program: Program  # gives the values, then each column, and then each column's factor
    accuracy: Accuracy
    largest: int = 0
    operations: int = 0

    @property
    def steps(self) -> int:  # type: ignore[override]
        return len(self.program)

    @classmethod
    def of(cls, recorded: Record, free: Sequence[bool], eps: float) -> "RecordedCurve":
        graph, (output,) = recorded.graph, recorded.outputs
        terms, exact = recorded.slopes(free)
        parts = [graph.symbol(term.field) for term in terms] + [graph.symbol(term.factor) for term in terms]
        accuracy = Accuracy(graph.rounding, graph.rounding if exact else max(graph.rounding, 30 * eps ** (2 / 3)))
        varying: list[Any] = [symbol for symbol in in_order([output]) if symbol.operation != "input"]
        largest = max((symbol.size for symbol in varying), default=0)
        operations = sum(map(cost_of, in_order([output, *parts])))
        return cls(RecordedValues(Program([output])), Program([output, *parts]), accuracy, largest, operations)

    def reversible(self) -> "RecordedCurve":
        return replace(self, function=self.function.reversible(), program=self.program.reversible())

    def unguarded(self) -> "RecordedCurve":
        return replace(self, program=self.program.unguarded())

    def blurred(self, eps: float, seed: int) -> "RecordedCurve":
        return replace(self, program=self.program.blurred(eps, seed))

    def values(self, params: Array, tile: Tile) -> Array:
        return self.function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        values, *parts = self.program(params, tile)
        n = len(parts) // 2
        return Linearised(values, parts[:n], join(parts[n:]))
