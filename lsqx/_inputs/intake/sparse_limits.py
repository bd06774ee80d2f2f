"""The arguments `bounds` and `constraints` of a large sparse problem, whose matrices stay sparse."""

from collections.abc import Mapping

import numpy as np

from ..._backend import Array
from ..._linalg.sparse.faces import Limits
from ..._linalg.sparse.matrices import Matrix, by_rows, no_rows, real_form, stacked
from ..arrays import ArrayLike, as_array, broadcast_batch, is_complex, to_numpy
from ..containers.kinds import is_sparse
from ..containers.masks import masked_as_nan
from ..relations import Relation, relations_of


def on_host(value: ArrayLike, name: str) -> np.ndarray:
    return to_numpy(masked_as_nan(as_array(value, name))) * 1.0


def as_pairs(values: np.ndarray) -> np.ndarray:
    """Each real part followed by its imaginary part, along the last axis."""
    return np.stack([values.real, values.imag], axis=-1).reshape(*values.shape[:-1], 2 * values.shape[-1])


def are_complex(constraints: ArrayLike) -> bool:
    parts = (
        part for relation in relations_of(constraints) for part in relation if part is not None and not callable(part)
    )
    return any(is_complex(part.data if is_sparse(part) else as_array(part, "constraints")) for part in parts)


def sparse_limits(bounds: Mapping[str, Array], constraints: ArrayLike, n: int, as_complex: bool) -> Limits:
    """For n unknowns. `bounds` have been checked. The sides may have batch axes."""
    width = n * (1 + as_complex)
    sides = (
        on_host(bounds[key], "bounds") if bounds else np.full(width, side)
        for key, side in (("lower", -np.inf), ("upper", np.inf))
    )
    matrices, *ends = zip((no_rows(width), *sides), *(_rows(one, n, as_complex) for one in relations_of(constraints)))
    batch = broadcast_batch({f"the limits ({i})": side.shape[:-1] for i, side in enumerate(ends[0] + ends[1])})
    lower, upper = (
        np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in own], -1, dtype=float) for own in ends
    )
    return Limits(stacked(*matrices), lower, upper)


def _rows(relation: Relation, n: int, as_complex: bool) -> tuple[Matrix, np.ndarray, np.ndarray]:
    if callable(relation.of):
        raise ValueError("a large sparse problem takes no NonlinearConstraint; add it as residuals with a small sigma")
    given = relation.of if is_sparse(relation.of) else on_host(relation.of, "constraints' C")
    if given.ndim not in (1, 2) or given.shape[-1] not in (n, n * (1 + as_complex)):
        raise ValueError(f"constraints' C has shape {given.shape}, but for a sparse problem (k, {n}) was expected")
    matrix, sides = by_rows(given.reshape(-1, given.shape[-1])), []
    for side in (relation.lower, relation.lower if relation.upper is None else relation.upper):
        side = on_host(side, "constraints' d")
        side = side[..., None] if side.ndim == 0 or (given.ndim == 1 and side.shape[-1] != 1) else side
        if side.shape[-1] not in (1, matrix.shape[0]):
            raise ValueError(f"constraints' d has shape {side.shape}, but C has {matrix.shape[0]} rows")
        sides.append(np.broadcast_to(side, (*side.shape[:-1], matrix.shape[0])))
    if as_complex and matrix.shape[1] == n:
        if not np.array_equal(sides[0], sides[1]):
            raise ValueError(
                "an inequality among complex unknowns needs a real matrix with a column for each real part"
            )
        return real_form(matrix), as_pairs(sides[0]), as_pairs(sides[1])
    if any(map(np.iscomplexobj, (matrix, *sides))):
        raise TypeError("constraints are complex, but they are on real unknowns or real parts")
    return matrix, sides[0], sides[1]
