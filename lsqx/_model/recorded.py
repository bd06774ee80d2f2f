"""The fast way on NumPy and CuPy: an elementwise model, recorded once and differentiated exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Foreign, Tile
from .._inputs.constraints import Bounds
from .._linalg.stacks import join
from .._record.derivatives import differentiate
from .._record.program import Program
from .._record.symbols import ModelGraph, Symbol
from .curve import Accuracy, Curve, Linearised


class Record(NamedTuple):
    graph: ModelGraph
    unknowns: list[Symbol]
    outputs: list[Symbol]  # the model's value, or the columns of a Jacobian


def record(
    call: Callable[[list[Symbol]], Foreign], graph: ModelGraph, complex_params: Sequence[bool], columns: bool
) -> Record:
    """Run `call(parameters)` on symbols. It raises whatever the model does."""
    unknowns = [graph.input(i, per_row=False) for i in range(len(complex_params) + sum(complex_params))]
    remaining = iter(unknowns)
    result = call([next(remaining) + 1j * next(remaining) if flag else next(remaining) for flag in complex_params])
    if columns != isinstance(result, tuple | list) or (columns and len(result) != len(complex_params)):
        raise TypeError("the result is not what an elementwise function gives")
    return Record(graph, unknowns, [graph.as_number(graph.symbol(part)) for part in (result if columns else [result])])


@dataclass(frozen=True)
class RecordedValues:
    program: Program

    def __call__(self, params: Array, tile: Tile) -> Array:
        return self.program(params, tile)[0]


@dataclass(frozen=True)
class RecordedCurve(Curve):
    function: RecordedValues
    program: Program  # gives the values, then each column, and then each column's factor
    accuracy: Accuracy

    @classmethod
    def of(cls, recorded: Record, free: Sequence[bool], eps: float) -> "RecordedCurve":
        graph, (output,) = recorded.graph, recorded.outputs
        terms, exact = differentiate(output, [u if w else None for u, w in zip(recorded.unknowns, free)], eps)
        parts = [graph.symbol(term.field) for term in terms] + [graph.symbol(term.factor) for term in terms]
        accuracy = Accuracy(graph.rounding, graph.rounding if exact else max(graph.rounding, 30 * eps ** (2 / 3)))
        return cls(RecordedValues(Program([output])), Program([output, *parts]), accuracy)

    def values(self, params: Array, tile: Tile) -> Array:
        return self.function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        values, *parts = self.program(params, tile)
        n = len(parts) // 2
        return Linearised(values, parts[:n], join(parts[n:]))
