"""A function's record, with its Jacobian and what can be told of it without running it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

from .derivatives import Term, differentiate
from .sparse_rows import Entry, sparse_rows
from .structure import has_kinks, linear_unknowns
from .symbols import ModelGraph, Symbol


class Tangent(NamedTuple):
    """How a model's value changes along a direction, as JAX's autodiff has it. It is linear in the direction."""

    change: Symbol
    direction: list[Symbol]
    is_custom: bool  # some rule in it may differ from the slope of the values, on purpose


class Record(NamedTuple):
    graph: ModelGraph
    unknowns: list[Symbol]
    predictors: list[Symbol]  # those whose values are not known
    written: list[Symbol]  # the model's value, or the columns of a Jacobian
    outputs: list[Symbol]  # the same, lowered if that pays
    may_raise: bool = False  # the function raises somewhere, and there the record gives NaN
    sides: tuple[Symbol, ...] = ()  # for each side of a branch, 1 where it is taken and else 0
    tangent: Tangent | None = None
    is_narrow: bool = False  # JAX traced the function in float32, and runs it so

    def slopes(self, free: Sequence[bool]) -> tuple[list[Term], bool]:
        """The Jacobian's columns, and whether they are exact."""
        found, exact = differentiate(*self._by_direction(free), self.graph.eps)
        return [found.get(i, Term(1.0, 0.0)).with_real_factor() for i in range(len(free))], exact

    def second_slopes(self) -> tuple[list[Symbol], dict[tuple[int, int], Symbol]] | None:
        """The Jacobian's columns, and their slopes by the unknowns from their own on. None unless all are exact."""
        terms, exact = self.slopes([True] * len(self.unknowns))  # a fixed start moves the others
        columns = [self.graph.number(term.whole()) for term in terms]
        second: dict[tuple[int, int], Symbol] = {}
        sizes = [self.graph.apply("maximum", abs(symbol), 1.0) for symbol in self.unknowns]
        for i, column in enumerate(columns):
            later = [symbol if j >= i else None for j, symbol in enumerate(self.unknowns)]
            found, is_exact = differentiate(column, later, self.graph.eps, changes=sizes)
            for j, term in cast(dict[int, Term], found).items():
                second[i, j] = self.graph.number(term.whole() * (1 / sizes[j]))
            exact &= is_exact
        return (columns, second) if exact and not (self.tangent and self.tangent.is_custom) else None

    def two_slopes(self, place: int) -> tuple[Symbol, Symbol, bool]:
        """The first and the second derivative by one unknown, and whether both are exact."""
        terms, is_exact = self.slopes([i == place for i in range(len(self.unknowns))])
        slope = self.graph.number(terms[place].whole())
        found, is_exact_too = differentiate(slope, [self.unknowns[place]], self.graph.eps)
        return slope, self.graph.number(found[0].whole() if found else 0.0), is_exact and is_exact_too

    def sparse_slopes(self, free: Sequence[bool]) -> tuple[list[Entry], bool] | None:
        """The same as a few entries for each row, if that leaves out enough zeros to pay."""
        return sparse_rows(*self._by_direction(free))

    def _by_direction(self, free: Sequence[bool]) -> tuple[Symbol, list[Symbol | None]]:
        output, moved = self.tangent[:2] if self.tangent else (self.outputs[0], self.unknowns)
        return output, [symbol if is_free else None for symbol, is_free in zip(moved, free)]

    def is_linear(self, free: Sequence[bool]) -> tuple[bool, ...]:
        """For each unknown. The model is linear in all of those at once, while the others stay as they are."""
        is_custom = self.tangent is not None and self.tangent.is_custom
        linear = iter(linear_unknowns(self.written[0], list(itertools.compress(self.unknowns, free))))
        return tuple(is_free and next(linear) and not is_custom for is_free in free)

    def has_kinks(self, free: Sequence[bool]) -> bool:
        return has_kinks(self.written[0], list(itertools.compress(self.unknowns, free)))
