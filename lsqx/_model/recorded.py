"""The fast way: a model that is recorded once and differentiated exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._backend import Array, Tile, replace
from .._inputs.constraints import Bounds
from .._linalg.stacks import join
from .._record.graph import in_order
from .._record.operations import cost_of
from .._record.program import Program
from .._record.record import Record
from .curve import Accuracy, Curve, Linearised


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
    program: Program  # gives the values, then each column, and then each column's factor or, if it is sparse, places
    accuracy: Accuracy
    largest: int = 0
    operations: int = 0
    is_linear: tuple[bool, ...] = ()
    has_kinks: bool = True
    is_sparse: bool = False
    may_drop_slopes = has_few_columns = True

    @property
    def steps(self) -> int:  # type: ignore[override]
        return len(self.program)

    @classmethod
    def of(cls, recorded: Record, free: Sequence[bool], eps: float, *, values: Program) -> "RecordedCurve":
        graph, (output,) = recorded.graph, recorded.outputs
        if (sparse := recorded.sparse_slopes(free)) is not None:
            entries, exact = sparse
            parts = [entry.slope for entry in entries] + [entry.place for entry in entries]
        else:
            terms, exact = recorded.slopes(free)
            parts = [graph.symbol(term.field) for term in terms] + [graph.symbol(term.factor) for term in terms]
        accuracy = Accuracy(graph.rounding, graph.rounding if exact else max(graph.rounding, 30 * eps ** (2 / 3)))
        varying: list[Any] = [symbol for symbol in in_order([output]) if symbol.operation != "input"]
        largest = max((symbol.size for symbol in varying), default=0)
        operations = sum(map(cost_of, in_order([output, *parts])))
        return cls(
            RecordedValues(values),
            Program([output, *parts]),
            accuracy,
            largest,
            operations,
            is_linear=recorded.is_linear(free),
            has_kinks=recorded.has_kinks(free),
            is_sparse=sparse is not None,
        )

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
        if self.is_sparse:
            return Linearised(values, parts[:n], places=parts[n:])
        return Linearised(values, parts[:n], join(parts[n:]))


@dataclass(frozen=True)
class RecordedBends:
    program: Program  # gives the values, each column, and then a second derivative for each pair
    pairs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, recorded: Record) -> "RecordedBends | None":
        found = recorded.second_slopes()
        return found and cls(Program([*recorded.outputs, *found[0], *found[1].values()]), tuple(found[1]))

    def __call__(self, params: Array, tile: Tile) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
        """No guard hides a second derivative that overflows."""
        (values, *parts), n = self.program(params, tile), params.shape[0]
        return values, parts[:n], dict(zip(self.pairs, self.program.unguarded()(params, tile)[n + 1 :]))
