"""A function's record, with its Jacobian and what can be told of it without running it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .derivatives import Term, differentiate
from .structure import has_kinks, linear_unknowns, may_be_nonzero, mixes
from .symbols import ModelGraph, Symbol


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
    is_narrow: bool = False  # JAX traced the function in float32, and runs it so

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
