"""The argument `constraints`, and bounds on tied parameters, as one matrix.

Its first columns multiply the unknowns. The others multiply the *relations*: the tied parameters that it needs, and
then the values of each nonlinear constraint's function.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of, functions_for
from ..._inputs.arrays import ArrayLike
from ..._inputs.intake.per_parameter import check_bounds
from ..._inputs.relations import (
    Relation,
    Rows,
    check_real_constraints,
    check_rows,
    in_real_form,
    known_equalities,
    placed,
    relations_of,
    stacked,
)
from ..._model.arguments.ties import Ties
from ..._record.running.world import inside
from ..._result.storage import BOUNDS
from .parameters import Parameters, Side, bounds_on

Arrange = Callable[[Array], object]  # makes what a constraint's function takes, from the vector of the parameters


class CheckedConstraints(NamedTuple):
    arrays: Mapping[str, Array]
    side: Side | None = None
    of_ties: tuple[int, ...] = ()  # the tied unknowns, among all that are reported, whose bounds are the last rows
    are_real: bool = False  # the multipliers, even of complex unknowns
    may_be_idle: bool = False  # none is known to be an equality


@dataclass(frozen=True, eq=False)
class _Relations:
    ties: Ties
    tied: tuple[str, ...]
    functions: tuple[Callable[..., Array], ...] = ()
    arrange: Arrange | None = None

    def __call__(self, *params: Array) -> Sequence[Array]:
        found = list(self.ties.values(params, self.tied))
        for function in self.functions:
            xp = functions_for(params[0])
            vector = xp.stack([xp.asarray(value) for value in self.ties.values(params, self.ties.names)])
            value = inside(function)(vector if self.arrange is None else self.arrange(vector))
            if value is None:
                raise TypeError("a NonlinearConstraint's function returned None")
            found += value if isinstance(value, list | tuple) else [value]
        return found


def check_constraints(
    constraints: ArrayLike,
    bounds: ArrayLike,
    parameters: Parameters,
    arrange: Arrange | None = None,
    every_tie: bool = False,
) -> CheckedConstraints:
    """With `every_tie`, those that have no bounds get a row too."""
    relations, (ties, unknowns, flags) = relations_of(constraints), parameters
    limits = check_bounds(bounds_on(bounds, ties.tied), ties.tied, parameters.flags_of(ties.tied)) if ties.ties else {}
    if every_tie and not limits:
        limits = {key: np.full(sum(parameters.is_tied), side) for key, side in zip(BOUNDS, (-np.inf, np.inf))}
    widths, is_tied = (len(flags), len(flags) + sum(flags)), np.array(parameters.is_tied)
    if not ties.ties and len(relations) == 1 and not callable(relations[0].of):
        rows = check_rows(relations[0], widths)
        if rows.upper is None and rows.C.shape[-1] == len(flags):  # a kernel takes complex equations as they are
            if not any(flags):
                check_real_constraints(stacked([rows]))
            return CheckedConstraints(stacked([rows]))
    if not relations and not limits:
        return CheckedConstraints({})

    linear = {i: check_rows(r, widths) for i, r in enumerate(relations) if not callable(r.of)}
    are_real = len(linear) < len(relations) or any(rows.C.shape[-1] != len(flags) for rows in linear.values())
    blocks = {i: in_real_form(rows, flags) for i, rows in linear.items()}
    if limits:
        blocks[len(relations)] = _of_bounds(limits, is_tied, every_tie)
    of_ties = tuple(np.argmax(blocks[len(relations)].C, axis=1).tolist()) if limits else ()
    tied = _tied_among(list(blocks.values()), parameters)
    is_used = np.repeat([name in tied for name in ties.names], 1 + np.array(flags))
    n, width = len(unknowns.free), len(unknowns.free) + int(is_used.sum())
    kept = np.concatenate([np.flatnonzero(~is_tied), np.flatnonzero(is_used)])
    places = dict.fromkeys(blocks, np.arange(width))
    blocks = {i: rows._replace(C=backend_of(rows.C).take(rows.C, kept, rows.C.ndim - 1)) for i, rows in blocks.items()}
    for i, relation in ((i, r) for i, r in enumerate(relations) if callable(r.of)):
        parts = parameters.side(_Relations(ties, (), (relation.of,), arrange)).parts
        if any(part.is_complex for part in parts):
            raise TypeError("a NonlinearConstraint's function must be real; return real and imaginary parts")
        k = sum(part.rows for part in parts)
        blocks[i], places[i] = check_rows(Relation(np.eye(k), *relation[1:]), [k]), width + np.arange(k)
        width += k
    ordered = [placed(blocks[i], places[i], width) for i in sorted(blocks)]
    functions = tuple(relation.of for relation in relations if callable(relation.of))
    side = parameters.side(_Relations(ties, tied, functions, arrange)) if width > n else None
    may_be_idle = not any(known_equalities(rows).any() for rows in ordered)
    return CheckedConstraints(stacked(ordered), side, of_ties, are_real, may_be_idle)


def _of_bounds(limits: Mapping[str, Array], is_tied: np.ndarray, every_tie: bool) -> Rows:
    """A row for each tied unknown that has any."""
    lower, upper = limits["lower"], limits["upper"]
    is_open = [is_everywhere(side, absent) for side, absent in ((lower, -np.inf), (upper, np.inf))]
    chosen = np.flatnonzero(~(is_open[0] & is_open[1]) | every_tie)
    sides = (backend_of(side).take(side, chosen, side.ndim - 1) for side in (lower, upper))
    return Rows(np.eye(len(is_tied))[is_tied][chosen], *sides)


def is_everywhere(array: Array, value: float) -> np.ndarray:
    """For each entry along the last axis. It is not known of an empty batch, which stands for a lazy one."""
    backend = backend_of(array)
    if not backend.has_values(array) or 0 in array.shape:
        return np.zeros(array.shape[-1], bool)
    return np.all(backend.to_host(array) == value, axis=tuple(range(array.ndim - 1)))


def _tied_among(blocks: Sequence[Rows], parameters: Parameters) -> tuple[str, ...]:
    """Those that some row has a coefficient for."""
    names, tied = np.repeat(parameters.ties.names, 1 + np.array(parameters.complex_params)), parameters.ties.tied
    used = {name for rows in blocks for name in names[~is_everywhere(rows.C, 0)]} if tied else set()
    return tuple(name for name in tied if name in used)
