"""`NormalEquations`, for rows that come in chunks."""

import os
from functools import reduce
from typing import Self

import numpy as np

from .._backend import Array, DType, backend_of, namespace, on_its_device, register_pytree, replace
from .._driver import Operand, Placement, find_placement
from .._inputs.arrays import (
    ArrayLike,
    as_array,
    broadcast_batch,
    check_choice,
    check_number,
    choose_precision,
    dtype_of,
    working_dtype,
)
from .._inputs.calls import Axes, Equations, LinearOptions, padded_if_empty
from .._inputs.intake.equations import are_bare, plain_equations
from .._inputs.intake.given import Given
from .._inputs.intake.slabs import along_rows, has_unread, unread
from .._inputs.limits import check_unknown_count
from .._inputs.observations import Weighting
from .._inputs.relations import check_real_constraints
from .._linalg.pseudo_inverse import default_rcond
from .._result.fit import Result
from .._result.status import Fault
from .._stored import stored_as
from . import checkpoint
from .accumulated import State, accumulate, core_axes, count_dtype, merge, solve, spread_of_rows
from .bounded.region import check_limits
from .design_reader import numbered_reader, reading
from .lstsq import METHODS
from .rows import check_equations, design_epsilon, equation_operands, has_complex_unknowns
from .sums import FAULT_BASE

# What the rows came with. They are leaves of the pytree, since inside `lax.scan` nothing static may change.
# `result` is a zero of the dtype that the fit will have.
_NO_NOTES = {"with_sigma": 0, "without_sigma": 0, "design_eps": 0.0, "result": 0.0}


@stored_as("Accumulator")
class Accumulator:
    """All of `NormalEquations` but its `solve`, whose result is of a public class."""

    _n: int
    _method: str
    _dtype: np.dtype | None
    _state: State | None
    _notes: dict[str, Array]
    _units: tuple[str, ...] = ()  # of A and of b, with "" for plain numbers; empty if neither has one

    def __init__(self, n: int, *, method: str = "cholesky", dtype: DType = None) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer):
            raise TypeError(f"n must be an integer, the number of unknowns, not {n!r}")
        if n < 1:
            raise ValueError(f"n must be at least 1, not {n}")
        check_unknown_count(int(n))
        check_choice("method", method, ("cholesky", "qr"))
        chosen = None if dtype is None else working_dtype(dtype, np.dtype("float64"))
        self.__setstate__({"_n": int(n), "_method": method, "_dtype": chosen, "_state": None, "_notes": _NO_NOTES})

    @on_its_device
    def add(
        self,
        A: ArrayLike,
        b: ArrayLike,
        *,
        sigma: ArrayLike = None,
        weights: ArrayLike = None,
        where: ArrayLike = None,
        conjugate: ArrayLike = None,
        columns: ArrayLike = None,
    ) -> Self:
        """A new accumulator that also holds the rows `A @ x ≈ b`.

        `A` is `(..., m, n)` and `b` is `(..., m)`; one row may be given as `(n,)` and a number. With `columns`, of
        the shape of `A`, rows are sparse: each entry of `A` multiplies the unknown that `columns` names there.
        The other arguments are those of `lstsq`.
        """
        equations, given = plain_equations(Equations(A, b, Weighting(sigma, weights, where), conjugate, columns))
        units = tuple(own[0] or "" if own else "" for own in (given.x_units, given.y_units))
        return self._in_units(_merge_units(self._units, units))._with_rows(equations)

    def _with_rows(self, equations: Equations) -> Self:
        if are_bare(equations) or not has_unread(equations):
            return self._with_chunk(equations)
        return reduce(type(self)._with_chunk, along_rows(unread(equations)), self)

    def _with_chunk(self, equations: Equations) -> Self:
        arrays, is_absolute = _check_rows(self._n, equations), equations.weighting.sigma is not None
        as_complex = has_complex_unknowns(arrays) or (self._state is not None and self._is_complex)
        check_unknown_count(self._n * (1 + as_complex))
        placement = find_placement([*arrays.values(), *(self._state or {}).values()])
        designs = (arrays[key] for key in ("A", "conjugate") if key in arrays)
        work, result = choose_precision(placement, self._dtype, arrays["b"], designs)
        operands = equation_operands(arrays, work)
        if equations.columns is not None:
            operands["columns"] = Operand(arrays["columns"], 2, np.dtype("int32"))
        with placement.entered():
            state = accumulate(operands, self._n * (1 + as_complex), as_complex, self._method, placement)
        kind = {"with_sigma": int(is_absolute), "without_sigma": int(not is_absolute)}
        return self + self._with(state, kind | {"design_eps": design_epsilon(arrays), "result": result.type(0)})

    def __add__(self, other: object) -> Self:
        if not isinstance(other, type(self)):
            return NotImplemented
        if (self._n, self._method) != (other._n, other._method):
            raise ValueError(
                f"cannot merge accumulators that differ: n={self._n}, method={self._method!r} "
                f"and n={other._n}, method={other._method!r}"
            )
        units = _merge_units(self._units, other._units)
        if self._state is None or other._state is None:
            return other if self._state is None else self
        if self._is_complex != other._is_complex:
            raise TypeError(
                "cannot join complex rows with real ones: the first rows decide whether the unknowns are complex, "
                "so give those a complex dtype"
            )
        broadcast_batch({"the accumulator": self._batch, "what is added": other._batch})
        placement = find_placement([*self._state.values(), *other._state.values()])
        with placement.entered():
            state = merge(self._placed(placement, self._dtype), other._placed(placement, self._dtype), placement)
        return self._with(state, _merge_notes(self._notes, other._notes))._in_units(units)

    def __radd__(self, other: object) -> Self:
        """So that `sum(accumulators)` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @on_its_device
    def _solved(self, options: LinearOptions) -> Result:
        state, notes, rcond = self._filled(), self._notes, options.rcond
        limits = check_limits(options, numbered_reader(self._n, False).names, self._is_complex)
        if not self._is_complex:
            check_real_constraints(limits)
        given = [] if rcond is None else [check_number("rcond", rcond)]
        placement = find_placement([*state.values(), *limits.values(), *given])
        work, n = working_dtype(self._dtype, placement.widest_float), state["gram"].shape[-1]
        # Rows are folded in chunk by chunk, so the rounding does not grow with their number as it does in `lstsq`.
        usual = default_rcond(10_000, n, notes["design_eps"], float(np.finfo(work).eps))
        facts = {
            "rcond": Operand(as_array(given[0] if given else usual, "rcond"), 0, work),
            "absolute": Operand(as_array(notes["with_sigma"] > 0, "sigma"), 0, np.dtype(bool)),
        }
        if placement.traced:
            mixed = (notes["with_sigma"] * notes["without_sigma"] > 0) * (FAULT_BASE + Fault.MIXED_ROWS)
            state = state | {"invalid": placement.storage.xp.maximum(state["invalid"], mixed)}
        result = min(np.result_type(getattr(notes["result"], "dtype", work)), placement.widest_float)
        reader = reading(numbered_reader(self._n, self._is_complex), limits)
        fit = Result(reader, solve(state, facts, limits, self._is_complex, placement, result))
        of_design, of_rhs = ((unit,) if unit else () for unit in self._units or ("", ""))
        return fit._with_given(Given(of_design, of_rhs))

    @property
    def matrix(self) -> Array:
        """`AᵀWA`, `(..., n, n)`. For complex unknowns it is the real form, `(..., 2n, 2n)`, laid out as `cov`."""
        return self._sum("gram")

    @property
    def rhs(self) -> Array:
        """`AᵀWb`, `(..., n)`, in the same form as `matrix`."""
        return self._sum("moment")

    @property
    def n_obs(self) -> Array:
        """The observations so far that were not missing. A complex one counts twice."""
        return _added(self._filled()["n_obs"], 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint to exactly `path`, as a versioned .npz. If that fails, an earlier file stays whole."""
        arrays = {key: backend_of(array).to_host(array) for key, array in (self._state or {}).items()}
        notes = {key: np.asarray(value) for key, value in self._notes.items()}
        checkpoint.write(path, checkpoint.Saved(self._n, self._method, self._dtype, arrays, notes, self._units))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. The arrays are NumPy's, and move to the backend of the rows added next."""
        saved = checkpoint.read(path)
        empty = cls(saved.n, method=saved.method, dtype=saved.dtype)
        notes = {key: value[()] if key == "result" else value.item() for key, value in saved.notes.items()}
        return empty._with(saved.arrays, notes)._in_units(saved.units) if saved.arrays else empty

    def __repr__(self) -> str:
        batch = "no rows" if self._state is None else f"batch shape {self._batch}"
        return f"NormalEquations({self._n}, method={self._method!r}) with {batch}"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"NormalEquations is immutable: cannot set {name}")

    def __setstate__(self, attributes: dict[str, object]) -> None:
        register_pytree(type(self))
        vars(self).update(attributes)

    def _with(self, state: State | None, notes: dict[str, Array]) -> Self:
        other = object.__new__(type(self))
        other.__setstate__(vars(self) | {"_state": state, "_notes": notes})
        return other

    def _in_units(self, units: tuple[str, ...]) -> Self:
        other = self._with(self._state, self._notes)
        vars(other)["_units"] = units
        return other

    @property
    def _is_complex(self) -> bool:
        return self._state is not None and self._state["gram"].shape[-1] == 2 * self._n

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(getattr(self._filled()["n_obs"], "shape", ()))

    def _filled(self) -> State:
        if self._state is not None:
            return self._state
        cores = core_axes(self._method)
        return {k: np.zeros((self._n,) * c, np.int64 if k == "n_obs" else self._dtype) for k, c in cores.items()}

    def _sum(self, key: str) -> Array:
        return _added(self._filled()[key], self._filled()[f"{key}_low"])

    def _placed(self, placement: Placement, dtype: np.dtype | None) -> State:
        work = working_dtype(dtype, placement.widest_float)
        return {
            key: placement.place(a, count_dtype(placement) if key == "n_obs" else work)
            for key, a in self._filled().items()
        }

    def _flatten(self) -> tuple[tuple[State, ...], tuple[object, ...]]:
        state = self._filled()
        if vars(self).get("_is_flat") is not state:
            # Every leaf gets all the batch axes, so that shapes do not depend on whether a matrix is shared.
            xp, cores = namespace(state["gram"]), core_axes(self._method)
            state = {k: xp.broadcast_to(a, self._batch + a.shape[a.ndim - cores[k] :]) for k, a in state.items()}
        return (state, self._notes), (self._n, self._method, self._dtype, self._units)

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], leaves: tuple[State, ...]) -> Self:
        rebuilt = object.__new__(cls)
        # The leaves need not be arrays, so `_is_flat` tells `_flatten` to hand them back as they came.
        names = ("_n", "_method", "_dtype", "_units", "_state", "_notes", "_is_flat")
        rebuilt.__setstate__(dict(zip(names, (*static, *leaves, leaves[0]))))
        return rebuilt


@on_its_device
def _added(a: Array, b: Array) -> Array:
    return a + b


def has_spread_rows(equations: Equations) -> bool:
    if equations.weighting.noise_cov is not None:  # its rows cannot be summed apart
        return False
    arrays = (("A", equations.A, 2), ("b", equations.b, 1))
    given = {key: Operand(a, core, np.dtype(float)) for key, a, core in arrays if getattr(a, "ndim", 0) >= core}
    return spread_of_rows(given, find_placement(operand.array for operand in given.values())) is not None


@stored_as("accumulate_equations")
def accumulate_equations(method: str, dtype: DType, equations: Equations) -> Accumulator:
    """Rows of an `lstsq` that cannot be seen all at once. Only a triangular factor matches its stable methods."""
    check_choice("method", method, METHODS)
    empty = Accumulator(equations.A.shape[-1], method="cholesky" if method == "cholesky" else "qr", dtype=dtype)
    return empty._with_rows(equations)


@stored_as("solve_accumulated")
def solve_accumulated(accumulator: Accumulator, options: LinearOptions) -> Result:
    return accumulator._solved(options)


def _merge_units(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    """Plain numbers are taken to be in the unit of the other rows."""
    for name, a, b in zip("Ab", first, second):
        if a and b and a != b:
            raise ValueError(f"{name} has the unit {b}, but earlier rows had {a}; convert it with .to({a!r})")
    merged = tuple(a or b for a, b in zip(first or ("", ""), second or ("", "")))
    return merged if any(merged) else ()


def _merge_notes(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    notes = {key: first[key] + second[key] for key in ("with_sigma", "without_sigma", "result")}
    mixed = notes["with_sigma"] * notes["without_sigma"]
    if not backend_of(mixed).is_traced(mixed) and np.count_nonzero(mixed):
        raise ValueError(
            "some rows came with sigma (known errors) and some without, so the covariance can be neither absolute "
            "nor scaled; give sigma for all rows, or weights=1/sigma**2 instead"
        )
    a, b = first["design_eps"], second["design_eps"]
    return notes | {"design_eps": (a + b + abs(a - b)) / 2}


def _check_rows(n: int, equations: Equations) -> dict[str, Array]:
    equations = replace(equations, A=as_array(equations.A, "A"))
    is_one_row = equations.A.ndim == 1
    equations = equations.map_arrays(_as_one_row if is_one_row else lambda name, value, _: as_array(value, name))
    arrays = check_equations(equations)  # as they came, so that a message shows their own shapes
    if (padded := padded_if_empty(equations, equations.b)) is not equations:
        equations, arrays = padded, check_equations(padded)
    shape = tuple(equations.A.shape)
    if equations.columns is not None:
        return arrays | {"columns": _check_columns(equations.columns, shape, n)}
    if shape[-1] != n:
        raise ValueError(f"A has shape {shape}, but there are {n} unknowns; sparse rows need columns=")
    return arrays


def _as_one_row(name: str, value: ArrayLike, axes: Axes) -> Array:
    """With an axis for the observations."""
    array = as_array(value, name)
    if name == "columns":  # it is broadcast to A
        return array
    if len(axes) == 2:
        return array[..., None, :]
    return array if array.ndim and array.shape[-1] == 1 else array[..., None]


def _check_columns(columns: Array, shape: tuple[int, ...], n: int) -> Array:
    backend = backend_of(columns)
    if np.ma.is_masked(columns):
        raise ValueError("columns has masked entries; mask those rows of A or b instead")
    if dtype_of(columns).kind not in "iu":
        raise TypeError(f"columns must hold integers, not {dtype_of(columns)}")
    if columns.ndim == 0 or columns.shape[-1] != shape[-1] or columns.shape[-2:-1] not in ((), (1,), shape[-2:-1]):
        raise ValueError(f"columns has shape {tuple(columns.shape)}, but it must match A, which has shape {shape}")
    if not backend.is_traced(columns) and not backend.surely_all((columns >= 0) & (columns < n)):
        raise ValueError(f"columns must lie between 0 and {n - 1}, since there are {n} unknowns")
    return backend.xp.broadcast_to(columns, tuple(columns.shape[:-2]) + shape[-2:])
