"""The state of a `NormalEquations`: making it from rows, merging two, and solving one."""

import math
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .._backend import Array, Foreign, Kernel, backend_of
from .._driver import ByName, Operand, Patched, Placement, Plan, Rule, Stage, Through, solve_batch, tile_size
from .._inputs.arrays import broadcast_batch, dtype_of
from .._inputs.constraints import constraint_operands
from .._result.outputs import has_derivatives
from .._result.storage import SHAREABLE
from .bounded.region import LIMITS, has_faces
from .bounded.stages import rules_on_face
from .solution import linear_rules
from .solving import Solving, SolvingWithin, solve_quickly
from .sums import DOUBLED_SUMS, Chunk, Direct, Provisional, Triangular, pair, triangulate, unpaired

State = dict[str, Array]

# Each array of the state, with the number of axes that one problem has.
SUMS = DOUBLED_SUMS | {f"{key}_low": core for key, core in DOUBLED_SUMS.items()}
COUNTS = {"n_obs": 0, "weight_sum": 0, "invalid": 0}
ROOT = {"root": 2, "root_rhs": 1, "root_squares": 0}
_MATRICES = ("gram", "gram_low", "root")  # right-hand sides may share these


def core_axes(method: str) -> dict[str, int]:
    return SUMS | COUNTS | (ROOT if method == "qr" else {})


def count_dtype(placement: Placement) -> np.dtype:
    return np.dtype(f"i{placement.widest_float.itemsize}")


def spread_of_rows(operands: dict[str, Operand], placement: Placement) -> tuple[Foreign, Foreign] | None:
    """The mesh and its axes, if the rows lie on several devices."""
    if not placement.storage.compiles:
        return None
    from .._driver.xla.row_shards import row_layout

    return row_layout(operands)


def accumulate(operands: dict[str, Operand], n: int, as_complex: bool, method: str, placement: Placement) -> State:
    """The state for one chunk of rows."""
    layout = spread_of_rows(operands, placement)
    if layout is not None:
        from .._driver.xla.row_shards import sums_of_each_device

        local = partial(
            _accumulate_here, n=n, as_complex=as_complex, method=method, placement=replace(placement, traced=True)
        )
        return reduce(partial(merge, placement=placement), sums_of_each_device(local, operands, *layout))
    return _accumulate_here(operands, n, as_complex, method, placement)


def _accumulate_here(
    operands: dict[str, Operand], n: int, as_complex: bool, method: str, placement: Placement
) -> State:
    batch = broadcast_batch({key: operand.batch for key, operand in operands.items()})
    work = np.finfo(operands["A"].dtype).dtype
    rows, width = (length * (1 + as_complex) for length in operands["A"].core_shape)
    rhs = operands["b"].array
    shared = math.prod(batch) > 1 and all(operand.shared for key, operand in operands.items() if key != "b")
    shared = shared and not placement.traced and _all_finite(rhs)
    chunk = Chunk(n, as_complex, looks_in_design=True, looks_in_rhs=not shared)
    tile = tile_size(placement, 6 * work.itemsize * (rows + n if shared else rows * width + n * n))

    def run(*kernels: tuple[Kernel, int]) -> State:
        stages = tuple(Stage(kernel, tile, level) for kernel, level in kernels)
        rule = Rule((*DOUBLED_SUMS, "weight_sum"), Through(Direct(chunk, exact=False)))
        state = solve_batch(
            Plan(stages, work, None, _MATRICES if shared else (), (rule,)), operands, batch, placement
        ).outputs
        return state | {"n_obs": placement.storage.cast(state["n_obs"], count_dtype(placement))}

    if method == "qr":
        return run((Triangular(chunk), 1))
    if "columns" not in operands and rows >= 4 * n and rows * n >= 4096:
        unmasked = Provisional(chunk if placement.traced else Chunk(n, as_complex, False, False))
        masked = () if placement.traced else ((Provisional(chunk), 1),)
        state = run((unmasked, 1), *masked, (Direct(chunk, exact=True), 1))
        if not any(isinstance(array, Patched) for array in state.values()):
            return state
    return run((Direct(chunk, exact=True), 1))


def _all_finite(array: Array) -> bool:
    backend = backend_of(array)
    return not np.ma.is_masked(array) and backend.surely_all(backend.xp.isfinite(array))


def merge(first: State, second: State, placement: Placement) -> State:
    """Both are on the placement's backend, in one dtype."""
    merged = unpaired({key: pair(first, key).plus(pair(second, key)) for key in DOUBLED_SUMS})
    merged |= {key: first[key] + second[key] for key in COUNTS}
    merged["invalid"] = placement.storage.xp.maximum(first["invalid"], second["invalid"])
    if "root" in first:
        xp, work = placement.storage.xp, dtype_of(first["root"])
        design, rhs = (
            xp.concat(xp.broadcast_arrays(first[key], second[key]), axis=-ROOT[key]) for key in ("root", "root_rhs")
        )
        operands = {"A": Operand(design, 2, work), "b": Operand(rhs, 1, work)}
        stage = Stage(ByName(triangulate), tile_size(placement, 4 * work.itemsize * math.prod(design.shape[-2:])))
        plan = Plan((stage,), work, shared=("root",) if operands["A"].shared else ())
        merged |= solve_batch(plan, operands, tuple(merged["n_obs"].shape), placement).outputs
        merged["root_squares"] = merged["root_squares"] + first["root_squares"] + second["root_squares"]
    return merged


def solve(
    state: State,
    notes: dict[str, Operand],
    constraints: dict[str, Array],
    as_complex: bool,
    placement: Placement,
    result: np.dtype,
) -> State:
    """`notes` holds `rcond` and `absolute`."""
    work = notes["rcond"].dtype
    cores = SUMS | COUNTS | ROOT
    operands = {
        key: Operand(a, cores[key], count_dtype(placement) if key == "n_obs" else work) for key, a in state.items()
    }
    operands |= notes | constraint_operands(constraints, work)
    batch = broadcast_batch({key: o.batch for key, o in operands.items() if key in {"n_obs", *LIMITS}})
    n = state["gram"].shape[-1]
    if has_faces(constraints):
        stage = Stage(SolvingWithin(as_complex, "root" in state), tile_size(placement, 32 * work.itemsize * n * n))
        rules = rules_on_face(SolvingWithin(as_complex, by_root=False))
        return solve_batch(Plan((stage,), result, None, (), rules, has_derivatives), operands, batch, placement).outputs
    shared = math.prod(batch) > 1 and all(o.shared for key, o in operands.items() if key in (*_MATRICES, "C"))
    tile = tile_size(placement, 16 * work.itemsize * n * (1 if shared else n))
    complete = Solving(as_complex, "root" in state)
    quick = not (constraints or shared or complete.by_root)
    stages = (Stage(solve_quickly, tile),) * quick + (Stage(complete, tile),)
    rules = linear_rules(Solving(as_complex, by_root=False))
    plan = Plan(stages, result, None, tuple(SHAREABLE) if shared else (), rules, has_derivatives)
    return solve_batch(plan, operands, batch, placement).outputs
