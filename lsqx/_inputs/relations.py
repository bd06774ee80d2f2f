"""The argument `constraints`: a pair `(C, d)`, one of SciPy's objects, or a list of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, Foreign, backend_of, namespace
from .._stored import stored_as
from .arrays import ArrayLike, as_array, beside, broadcast_batch, dtype_of, first_device_array, is_complex
from .containers.kinds import is_sparse
from .containers.masks import masked_as_nan
from .limits import check_dense

_KEYS = ("C", "d", "d_upper")


@stored_as("Relation")
class Relation(NamedTuple):
    """lower ≤ of @ params ≤ upper, or the same for `of(params)`."""

    of: ArrayLike
    lower: ArrayLike
    upper: ArrayLike = None  # None for an equality


@stored_as("Relations")
class Relations(NamedTuple):
    parts: tuple[Relation, ...]


class Rows(NamedTuple):
    """Checked: (..., k, columns), (..., k), and the same or None."""

    C: Array
    d: Array
    upper: Array | None = None


def _is_scipys(value: object) -> bool:
    return hasattr(value, "lb") and hasattr(value, "ub") and (hasattr(value, "A") or hasattr(value, "fun"))


def as_relations(constraints: ArrayLike) -> Relations | None:
    """None if there are none, or if they are a mistake, which `relations_of` explains."""
    if constraints is None or isinstance(constraints, Relations):
        return constraints
    items = [constraints] if _is_scipys(constraints) else constraints
    if not isinstance(items, tuple | list):
        return None
    if items and not any(map(_is_scipys, items)):
        return Relations((Relation(*items),)) if len(items) == 2 and not isinstance(items[0], dict) else None
    is_known = all(_is_scipys(item) or (isinstance(item, tuple) and len(item) == 2) for item in items)
    return Relations(tuple(_from_scipy(i) if _is_scipys(i) else Relation(*i) for i in items)) if is_known else None


def _from_scipy(given: Foreign) -> Relation:
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            "a constraint has keep_feasible=True, but lsqx may call the model where a constraint is broken. It never "
            "does so beyond the bounds"
        )
    return Relation(given.fun if hasattr(given, "fun") else given.A, given.lb, given.ub)


def relations_of(constraints: ArrayLike) -> tuple[Relation, ...]:
    if (found := as_relations(constraints)) is None and constraints is not None:
        raise TypeError(
            "constraints must be a pair (C, d) that means C @ params = d, SciPy's LinearConstraint or "
            f"NonlinearConstraint, or a list of those, not {type(constraints).__name__}"
        )
    return () if found is None else found.parts


def check_rows(relation: Relation, widths: Sequence[int]) -> Rows:
    """For a linear one, whose matrix may have any of these numbers of columns."""
    matrix = as_array(relation.of.toarray() if is_sparse(relation.of) else relation.of, "constraints' C")
    if matrix.ndim == 0 or matrix.shape[-1] not in widths:
        expected = " or ".join(f"(..., k, {n})" for n in dict.fromkeys(widths))
        raise ValueError(f"constraints' C has shape {tuple(matrix.shape)}, but {expected} was expected")
    is_one, matrix = matrix.ndim == 1, matrix[None, :] if matrix.ndim == 1 else matrix
    k = matrix.shape[-2]
    check_dense("the number of constraints", k)

    def side(value: ArrayLike, name: str) -> Array:
        targets = as_array(value, f"constraints' {name}")
        targets = targets[..., None] if is_one and tuple(targets.shape[-1:]) != (1,) else targets
        if targets.ndim == 0 or (relation.upper is not None and targets.shape[-1] == 1):
            targets = namespace(targets).broadcast_to(masked_as_nan(targets), (*targets.shape[:-1], k))
        if targets.shape[-1] != k:
            raise ValueError(
                f"constraints' {name} has shape {tuple(targets.shape)}, but C has {k} rows: (..., {k}) was expected"
            )
        return targets

    if relation.upper is None:
        return Rows(matrix, side(relation.lower, "d"))
    rows = Rows(matrix, side(relation.lower, "lb"), side(relation.upper, "ub"))
    return rows._replace(upper=None) if np.all(known_equalities(rows)) else rows


def known_equalities(rows: Rows) -> np.ndarray:
    """For each row, whether it is known to be one in all the problems."""
    if rows.upper is None or not all(backend_of(side).has_values(side) for side in rows[1:]):
        return np.full(rows.d.shape[-1], rows.upper is None)
    is_equal = backend_of(rows.d).to_host(rows.d) == backend_of(rows.upper).to_host(rows.upper)
    return np.all(is_equal, axis=tuple(range(is_equal.ndim - 1))) & bool(is_equal.size)


def in_real_form(rows: Rows, complex_unknowns: Sequence[bool]) -> Rows:
    """With a column for each real part. A complex equation becomes two rows."""
    if not any(complex_unknowns) or rows.C.shape[-1] != len(complex_unknowns):
        if any(array is not None and is_complex(array) for array in rows):
            unknowns = "C has a column for each real part" if any(complex_unknowns) else "all the parameters are real"
            raise TypeError(f"constraints are complex, but {unknowns}")
        return rows
    if rows.upper is not None:
        raise ValueError("an inequality among complex parameters needs a real matrix with a column for each real part")
    backend, kept = backend_of(rows.C), np.flatnonzero([[True, flag] for flag in complex_unknowns])
    (real, imaginary), targets = _parts(rows.C), _parts(rows.d)
    lines = (
        backend.take(_woven(*pair, axis=-1), kept, real.ndim - 1) for pair in ((real, -imaginary), (imaginary, real))
    )
    return Rows(_woven(*lines, axis=-2), _woven(*targets, axis=-1))


def _parts(array: Array) -> tuple[Array, Array]:
    xp, array = namespace(array), _inexact(array)
    return (xp.real(array), xp.imag(array)) if is_complex(array) else (array, xp.zeros_like(array))


def _inexact(array: Array) -> Array:
    backend, array = backend_of(array), masked_as_nan(array)
    return (
        array if dtype_of(array).kind in "fc" else backend.cast(array, backend.widest_float(backend.device_of(array)))
    )


def _woven(*arrays: Array, axis: int) -> Array:
    xp, shape = namespace(arrays[0]), list(arrays[0].shape)
    shape[axis] *= len(arrays)
    return xp.reshape(xp.stack(arrays, axis=axis), tuple(shape))


def placed(rows: Rows, columns: np.ndarray, width: int) -> Rows:
    """With its columns at these places among so many, and zeros elsewhere."""
    matrix, order = _inexact(rows.C), np.full(width, len(columns))
    backend, order[columns] = backend_of(matrix), np.arange(len(columns))
    padded = backend.xp.concat([matrix, backend.xp.zeros_like(matrix[..., :1])], axis=-1)
    return rows._replace(C=backend.take(padded, order, matrix.ndim - 1))


def stacked(blocks: Sequence[Rows]) -> dict[str, Array]:
    """Under the keys that kernels know."""
    blocks = [rows for rows in blocks if rows.d.shape[-1]]
    if len(blocks) <= 1:
        return {key: array for rows in blocks for key, array in zip(_KEYS, rows) if array is not None}
    found = {"C": _joined([rows.C for rows in blocks], 2), "d": _joined([rows.d for rows in blocks], 1)}
    uppers = [rows.d if rows.upper is None else rows.upper for rows in blocks]
    return found if all(rows.upper is None for rows in blocks) else found | {"d_upper": _joined(uppers, 1)}


def _joined(arrays: list[Array], core: int) -> Array:
    like = first_device_array(arrays)
    backend, arrays = backend_of(like), [_inexact(a if like is None else beside(a, like)) for a in arrays]
    batch = broadcast_batch({f"constraints[{i}]": tuple(a.shape[:-core]) for i, a in enumerate(arrays)})
    dtype, xp = np.result_type(*map(dtype_of, arrays)), backend.xp
    return xp.concat([xp.broadcast_to(backend.cast(a, dtype), (*batch, *a.shape[-core:])) for a in arrays], axis=-core)


def check_constraints(constraints: ArrayLike, n: int, is_complex_valued: bool) -> dict[str, Array]:
    """For a linear problem in n unknowns, which complex constraints make complex too."""
    relations = relations_of(constraints)
    if any(callable(relation.of) for relation in relations):
        raise ValueError("a linear problem takes no NonlinearConstraint; write it as a model, for lsqx.fit")
    blocks = [check_rows(relation, (n, n * (1 + is_complex_valued))) for relation in relations]
    if any(rows.C.shape[-1] != n or rows.upper is not None for rows in blocks):
        blocks = [in_real_form(rows, (is_complex_valued,) * n) for rows in blocks]
    return stacked(blocks)


def check_real_constraints(constraints: dict[str, Array]) -> None:
    if any(is_complex(array) for array in constraints.values()):
        raise TypeError("constraints are complex, but all the parameters are real")


def is_by_real_parts(constraints: dict[str, Array], complex_unknowns: Sequence[bool]) -> bool:
    """Then their multipliers are real."""
    return "C" in constraints and any(complex_unknowns) and constraints["C"].shape[-1] != len(complex_unknowns)
