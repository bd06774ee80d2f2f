"""The state of a `NormalEquations`: making it from rows, merging two, and solving one."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._backend import (
    Array,
    Operand,
    Patched,
    Plan,
    Rule,
    Site,
    Stage,
    Through,
    Tile,
    backend_of,
    namespace,
)
from .._driver import solve_batch
from .._inputs.arrays import broadcast_batch, dtype_of
from .._inputs.constraints import constraint_operands, invalid_constraints, real_constraints
from .._linalg.doubled import Doubled, doubled, exact_apply, exact_dot, sliced_product, slices
from .._linalg.doubled import column_products as inner
from .._linalg.normal import invert_normal
from .._linalg.pseudo_inverse import PseudoInverse, pseudo_inverse
from .._linalg.stacks import apply, diagonal, dot, norms, spread, times, transpose
from .._result.outputs import has_derivatives, summarise, variance_factor, with_scaled_cov
from .._result.status import Status, first_status
from .lstsq import tile_size
from .solution import (
    Facts,
    Solution,
    covariance,
    inverse_of_gram,
    lifted,
    linear_rules,
    loses_accuracy,
    report,
    solve_by_gradient,
    solve_orthogonally,
)
from .sums import (
    DOUBLED_SUMS,
    Chunk,
    Direct,
    Provisional,
    Triangular,
    gram_scale,
    pair,
    triangulate,
    unpaired,
)

State = dict[str, Any]

# Each array of the state, with the number of axes that one problem has.
SUMS = DOUBLED_SUMS | {f"{key}_low": core for key, core in DOUBLED_SUMS.items()}
COUNTS = {"n_obs": 0, "weight_sum": 0, "invalid": 0}
ROOT = {"root": 2, "root_rhs": 1, "root_squares": 0}
_MATRICES = ("gram", "gram_low", "root")  # right-hand sides may share these


def core_axes(method: str) -> dict[str, int]:
    return SUMS | COUNTS | (ROOT if method == "qr" else {})


def count_dtype(site: Site) -> np.dtype:
    return np.dtype(f"i{site.widest_float.itemsize}")


def spread_of_rows(operands: dict[str, Operand], site: Site) -> tuple[Any, Any] | None:
    """The mesh and its axes, if the rows lie on several devices."""
    if not site.home.compiles:
        return None
    from .._backend.jax_backend.row_shards import row_layout

    return row_layout(operands)


def accumulate(operands: dict[str, Operand], n: int, as_complex: bool, method: str, site: Site) -> State:
    """The state for one chunk of rows."""
    layout = spread_of_rows(operands, site)
    if layout is not None:
        from .._backend.jax_backend.row_shards import sums_of_each_device

        local = partial(_accumulate_here, n=n, as_complex=as_complex, method=method, site=replace(site, traced=True))
        return reduce(partial(merge, site=site), sums_of_each_device(local, operands, *layout))
    return _accumulate_here(operands, n, as_complex, method, site)


def _accumulate_here(operands: dict[str, Operand], n: int, as_complex: bool, method: str, site: Site) -> State:
    batch = broadcast_batch({key: operand.batch for key, operand in operands.items()})
    work = np.finfo(operands["A"].dtype).dtype
    rows, width = (length * (1 + as_complex) for length in operands["A"].core_shape)
    rhs = operands["b"].array
    shared = math.prod(batch) > 1 and all(operand.shared for key, operand in operands.items() if key != "b")
    shared = shared and not site.traced and _all_finite(rhs)
    chunk = Chunk(n, as_complex, ("A", "conjugate") + ("b",) * (not shared))
    tile = tile_size(site, 6 * work.itemsize * (rows + n if shared else rows * width + n * n))

    def run(*kernels: Any) -> State:
        stages = tuple(Stage(kernel, tile, level) for kernel, level in kernels)
        rule = Rule((*DOUBLED_SUMS, "weight_sum"), Through(Direct(chunk, exact=False)))
        state = solve_batch(
            Plan(stages, work, None, _MATRICES if shared else (), (rule,)), operands, batch, site
        ).outputs
        return state | {"n_obs": site.home.cast(state["n_obs"], count_dtype(site))}

    if method == "qr":
        return run((Triangular(chunk), 1))
    if "columns" not in operands and rows >= 4 * n and rows * n >= 4096:
        hopeful = Provisional(chunk if site.traced else Chunk(n, as_complex, ()))
        masked = () if site.traced else ((Provisional(chunk), 1),)
        state = run((hopeful, 1), *masked, (Direct(chunk, exact=True), 1))
        if not any(isinstance(array, Patched) for array in state.values()):
            return state
    return run((Direct(chunk, exact=True), 1))


def _all_finite(array: Array) -> bool:
    backend = backend_of(array)
    return not np.ma.is_masked(array) and backend.surely_all(backend.xp.isfinite(array))


def merge(first: State, second: State, site: Site) -> State:
    """Both are on the site's backend, in one dtype."""
    merged = unpaired({key: pair(first, key).plus(pair(second, key)) for key in DOUBLED_SUMS})
    merged |= {key: first[key] + second[key] for key in COUNTS}
    if "root" in first:
        xp, work = site.home.xp, dtype_of(first["root"])
        design, rhs = (
            xp.concat(xp.broadcast_arrays(first[key], second[key]), axis=-ROOT[key]) for key in ("root", "root_rhs")
        )
        operands = {"A": Operand(design, 2, work), "b": Operand(rhs, 1, work)}
        stage = Stage(triangulate, tile_size(site, 4 * work.itemsize * math.prod(design.shape[-2:])))
        plan = Plan((stage,), work, shared=("root",) if operands["A"].shared else ())
        merged |= solve_batch(plan, operands, tuple(merged["n_obs"].shape), site).outputs
        merged["root_squares"] = merged["root_squares"] + first["root_squares"] + second["root_squares"]
    return merged


def solve(
    state: State,
    notes: dict[str, Operand],
    constraints: dict[str, Array],
    as_complex: bool,
    site: Site,
    result: np.dtype,
) -> State:
    """`notes` holds `rcond` and `absolute`."""
    work = notes["rcond"].dtype
    cores = SUMS | COUNTS | ROOT
    operands = {key: Operand(a, cores[key], count_dtype(site) if key == "n_obs" else work) for key, a in state.items()}
    operands |= notes | constraint_operands(constraints, work)
    batch = broadcast_batch({key: o.batch for key, o in operands.items() if key in ("n_obs", "C", "d")})
    n = state["gram"].shape[-1]
    shared = math.prod(batch) > 1 and all(o.shared for key, o in operands.items() if key in (*_MATRICES, "C"))
    tile = tile_size(site, 16 * work.itemsize * n * (1 if shared else n))
    complete = Solving(as_complex, shared, "root" in state)
    quick = not (constraints or shared or complete.by_root)
    stages = (Stage(_solve_quickly, tile),) * quick + (Stage(complete, tile),)
    rules = linear_rules(Solving(as_complex, shared, by_root=False))
    plan = Plan(stages, result, None, ("cov", "null_space") if shared else (), rules, has_derivatives)
    return solve_batch(plan, operands, batch, site).outputs


def _exact_gradient(tile: Tile, params: Array) -> Doubled:
    gram = pair(tile, "gram")
    fitted = exact_apply(gram.high, params, gram_scale(gram.high)).plus(doubled(apply(gram.low, params)))
    return pair(tile, "moment").minus(fitted)


def _solve_sums(tile: Tile, cov: Array, start: Array, steps: int) -> Solution:
    xp = namespace(cov)
    start = spread(start, max(array.shape[-1] for array in (start, cov, tile["moment"])))
    params = solve_by_gradient(cov, start, lambda point: _exact_gradient(tile, point).rounded(), steps)
    gradient = _exact_gradient(tile, params)
    explained = exact_dot(params, pair(tile, "moment").plus(gradient), gram_scale(tile["gram"]))
    chi2 = pair(tile, "squares").minus(explained).rounded()
    return Solution(params, xp.where(chi2 < 0, 0.0, chi2), gradient.rounded())


def _solve_quickly(tile: Tile) -> Tile:
    cov, reliable = invert_normal(tile["gram"])
    xp, n_obs = namespace(cov), tile["n_obs"]
    params, chi2, _ = _solve_sums(tile, cov, apply(cov, tile["moment"]), 1)
    status = first_status([(tile["invalid"] > 0, Status.INVALID_INPUT), (n_obs == 0, Status.NO_DATA)], chi2)
    outputs = summarise(status, params, chi2, n_obs, xp.full_like(status, cov.shape[0], dtype=xp.int32))
    outputs |= {"cov": cov, "cov_scale": variance_factor(outputs["chi2"], outputs["dof"], tile["absolute"])}
    outputs["weight_sum"] = tile["weight_sum"]
    doubtful = ~(reliable & xp.isfinite(chi2)) | (tile["rcond"] > 1e-3)
    return with_scaled_cov(outputs) | {"pending": xp.astype(doubtful & (status == 0), xp.int8)}


@dataclass(frozen=True)
class Solving:
    """The kernel for any rank and any constraints."""

    as_complex: bool
    shared: bool
    by_root: bool

    def __call__(self, tile: Tile) -> Tile:
        n, rcond = tile["gram"].shape[0], tile["rcond"]
        matrix, targets = constraints = real_constraints(tile, [self.as_complex] * (n // (1 + self.as_complex)))
        if self.by_root:
            inverse = pseudo_inverse(tile["root"], rcond, matrix)
            solution = solve_orthogonally(inverse, tile["root"], tile["root_rhs"], targets)
            solution = solution._replace(chi2=solution.chi2 + tile["root_squares"])
            doubtful = loses_accuracy(inverse, from_gram=False)
        else:
            inverse = inverse_of_gram(tile["gram"], rcond, matrix)
            solution = _solve_sums(tile, covariance(inverse), lifted(inverse, targets, rcond), 4)
            doubtful = loses_accuracy(inverse, from_gram=True) | _hides_rank(inverse, tile)
        facts = Facts(tile["n_obs"], (tile["invalid"] > 0) | invalid_constraints(tile), tile["absolute"])
        outputs = report(inverse, solution, facts, doubtful, constraints, rcond)
        outputs["weight_sum"] = spread(tile["weight_sum"], outputs["chi2"].shape[0])
        outputs["pending"] = namespace(rcond).zeros_like(outputs["status"])
        return outputs if self.shared else with_scaled_cov(outputs)


def _hides_rank(inverse: PseudoInverse, tile: Tile) -> Array:
    """Whether the sums, in doubled precision, see a direction that their rounded form took for null."""
    xp, gram, scale = namespace(inverse.w), pair(tile, "gram"), gram_scale(tile["gram"])[:, None, :]
    vectors = inverse.null_space
    images = sliced_product(inner, slices(gram.high / scale), slices(vectors * scale)).rounded()
    images = images + times(gram.low, vectors)
    # Rounding has turned the vectors a little toward directions that are determined. That share is taken out.
    turned = times(transpose(inverse.w), images)
    squares = dot(vectors, images) - 1.1 * dot(turned, turned)
    allowed = 4 * tile["rcond"] * norms(vectors * scale)
    return xp.any(squares > allowed * allowed, axis=0) | ~xp.all(xp.isfinite(diagonal(gram.high)), axis=0)
