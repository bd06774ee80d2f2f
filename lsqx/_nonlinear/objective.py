"""What is minimised: a curve against a tile's observations, under a loss, as real weighted rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.constraints import invalid_constraints, real_constraints
from .._inputs.observations import WEIGHTING, Weighed, real_rows, weigh
from .._linalg.stacks import dot, epsilon, finite_or_zero, join, spread, transpose
from .curve import Curve, WithJacobian, as_real_rows, without_gaps
from .losses import Terms, terms


class Local(NamedTuple):
    """The linear problem at one point: `columns · factors · step ≈ residual`."""

    values: Array
    terms: Terms
    columns: Any  # a list of arrays that broadcast to (m, B), or one array (n, m, B)
    factors: Array | None

    def cost(self) -> Array:
        return total_cost(self.terms)

    def fields(self) -> Array:
        """The columns without their factors, (m, n, B)."""
        xp, residual = namespace(self.values), self.terms.residual
        if isinstance(self.columns, list):
            return xp.stack(xp.broadcast_arrays(residual, *self.columns)[1:], axis=1)
        return xp.broadcast_to(transpose(self.columns), (residual.shape[0], *self.columns.shape[::2]))

    def scaled(self, array: Array) -> Array:
        """(..., n, B) times the factors, which is cheaper after a pass over the observations than in it."""
        return array if self.factors is None else array * self.factors

    def design(self) -> Array:
        return self.scaled(self.fields())

    def rows(self) -> Array:
        """[J | r], (m, n + 1, B), with zero for whatever is not finite."""
        return with_column(finite_or_zero(self.design()), finite_or_zero(self.terms.residual))


def total_cost(parts: Terms) -> Array:
    if parts.costs is None:
        return dot(parts.residual, parts.residual)
    return namespace(parts.costs).sum(parts.costs, axis=0)


@dataclass(frozen=True)
class Objective:
    curve: Curve
    loss: str
    predictors: tuple[str, ...]
    as_complex: bool  # whether each observation is two real ones
    complex_params: tuple[bool, ...]
    wanted: tuple[bool, ...]  # for each real unknown, whether it may move
    guarded: bool = True  # against NaN from the model where it does not count; that costs passes over the data
    all_finite: bool = False  # the data are taken to have no gaps; if it is not guarded, they may have

    def prepare(self, tile: Tile) -> tuple[Tile, Weighed]:
        """The tile as the other methods read it, and the verdict on its observations."""
        backend, like = backend_of(tile["p0"]), tile["p0"]
        xp, y = backend.xp, backend.contiguous(tile["y"])
        checked = [] if self.all_finite else [y, *(tile[key] for key in self.predictors)]
        weighed = weigh(tile, checked, y.shape[0], like)
        data = {key: array for key, array in tile.items() if key not in (*WEIGHTING, "start", "spent")}
        for key in () if self.all_finite else self.predictors:
            data[key] = without_gaps(backend.contiguous(tile[key]))
        if self.as_complex:
            y, weighed = real_rows(y), weighed.twice()
        data["y"] = weighed.clean(y)
        if weighed.root is not None:
            data["root"] = backend.contiguous(weighed.root)
        invalid = weighed.invalid | invalid_constraints(tile)
        if self.loss == "poisson":
            invalid = invalid | xp.any(data["y"] < 0, axis=0)
        if "lower" in tile:
            invalid = invalid | ~xp.all(tile["lower"] <= tile["upper"], axis=0)
        if "C" in tile:
            data["C"], data["d"] = real_constraints(tile, self.complex_params)
        return data, weighed._replace(invalid=invalid | ~xp.all(xp.isfinite(tile["p0"]), axis=0))

    def overlooks_gaps(self, tile: Tile) -> Array | bool:
        """Which problems have gaps that `prepare` has not masked. A sum is finite only if all its terms are."""
        if self.guarded or not self.all_finite:
            return False
        xp = namespace(tile["y"])
        return ~xp.isfinite(sum(xp.sum(tile[key], axis=0) for key in ("y", *self.predictors)))

    def energy(self, data: Tile) -> Array:
        """The squared size of the weighted data, against which rounding is judged."""
        y = data["y"] * data["root"] if "root" in data else data["y"]
        if self.loss == "poisson":
            return namespace(y).sum(y * data["root"] if "root" in data else y, axis=0)
        return backend_of(y).gram([y])[0, 0, :]

    def pinned(self, data: Tile) -> Array | None:
        """The unknowns that are fixed, or held by equal bounds."""
        backend = backend_of(data["p0"])
        equal = data["lower"] == data["upper"] if "lower" in data else None
        if all(self.wanted):
            return equal
        fixed = ~backend.constant([[wanted] for wanted in self.wanted], data["p0"], backend.xp.bool)
        return fixed if equal is None else fixed | equal

    def rounding(self, like: Array) -> tuple[float, float]:
        """The relative errors of the model's values and of its Jacobian."""
        values, jacobian = self.curve.accuracy
        return max(values, epsilon(like)), max(jacobian, epsilon(like))

    def values(self, params: Array, data: Tile) -> Array:
        return self._rows(self.curve.values(params, data), data)

    def terms(self, params: Array, data: Tile) -> Terms:
        return terms(self.loss, spread(self.values(params, data), params.shape[-1]), data, 1.0)

    def chi2(self, values: Array, data: Tile) -> Array:
        return total_cost(terms("poisson" if self.loss == "poisson" else "linear", values, data, 1.0))

    def linearise(self, params: Array, data: Tile, caution: Array | float) -> Local:
        values, columns, factors = self.curve.linearise(params, data)
        xp = namespace(params)
        values = spread(self._rows(values, data), params.shape[-1])
        parts = terms(self.loss, values, data, caution)

        def weighted(column: Array) -> Array:
            # A slope such as that of sqrt at 0. From the user's own `jac`, NaN is a fault to report.
            if self.guarded and not isinstance(self.curve, WithJacobian):
                column = finite_or_zero(self._real(column, data))
            else:
                column = self._rows(column, data)
            return column if parts.root is None else column * parts.root

        if not isinstance(columns, list):
            return Local(values, parts, weighted(columns), factors)
        if self.guarded and factors is not None:
            factors = finite_or_zero(factors)
        blank = None if all(self.wanted) else xp.zeros_like(params[:1, :])
        return Local(values, parts, [weighted(c) if w else blank for c, w in zip(columns, self.wanted)], factors)

    def _real(self, values: Array, data: Tile) -> Array:
        return as_real_rows(values, data["y"].shape[0] // 2) if self.as_complex else values

    def _rows(self, values: Array, data: Tile) -> Array:
        values = self._real(values, data)
        if self.guarded and "root" in data:
            return namespace(values).where(data["root"] > 0, values, 0.0)
        return values


def within_bounds(params: Array, data: Tile) -> Array:
    if "lower" not in data:
        return params
    xp = namespace(params)
    return xp.minimum(xp.maximum(params, data["lower"]), data["upper"])


def with_column(matrix: Array, column: Array) -> Array:
    return join([matrix, column[:, None, :]], axis=1)
