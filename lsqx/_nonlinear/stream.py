"""One curve whose observations lie in blocks. Each step adds up their normal equations, as a joint fit's does."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, batch_first, named
from .._driver import Operand, Plan, Stage
from .._lm.outer.elimination import SUM, Sums
from .._lm.outer.joint_errors import beside_cusps, solution
from .._lm.outer.shared import minimised
from .._lm.outer.summing import Counts, Summing
from .._result.outputs import factored_from_root, summarise
from .._result.status import Fault, Status, first_status
from .joint import Block, settings_of
from .plan import Work

Totals = tuple[Sums, Counts]
_TILE = 16  # pieces: on arrays, that keeps the working memory to a few megabytes for each parameter
_MOST_STEPS = 100  # unless the caller says otherwise. Each reads all the data, and the start is a sample's minimum


def totals_of(work: Work, params: np.ndarray, smoothing: np.ndarray | None, basis: np.ndarray | None) -> Totals:
    """Over a batch that is the pieces of one block."""
    real = work.setup.precision.work
    given = {"common": Operand(params[:, 0], 1, real)} | settings_of(smoothing, basis, real)
    outputs = {key: backend_of(a).to_host(a) for key, a in work.run(_plan, given, is_quiet=True).outputs.items()}
    counts = named(Counts, outputs)
    sums = Sums(*(np.sum(part, axis=0, dtype=float)[..., None] for part in named(Sums, outputs, SUM)))
    chi2, weights = (np.sum(part, dtype=float, keepdims=True) for part in counts[:2])
    return sums, Counts(chi2, weights, np.max(counts.fault, keepdims=True))


def _plan(work: Work) -> Plan:
    plan = work.plan(work.objective)
    stage = Stage(Summing(work.objective), min(plan.stages[0].tile, _TILE), passes=5, is_bounded=True)
    return replace(plan, stages=(stage,), result_dtype=work.setup.precision.work, rules=())


def solve_by_totals(sample: Work, starts: list[np.ndarray], rows: int, ask: Callable[..., list[Totals]]) -> Tile:
    """The outputs of a fit, on the host, from the best of the `starts`. `sample` is its work on a few rows, and
    `ask` has the last three arguments of `totals_of`."""
    free, real, last = np.array(sample.objective.free)[:, None], sample.setup.precision.work, dict[bytes, Totals]()
    _, bounds, setting = Block(sample, (True,) * len(free)).survey()
    starts = [np.clip(start[:, None].astype(real), *bounds) for start in starts]
    bounds = type(bounds)(*(np.where(free, side, starts[0]) for side in bounds))
    setting = setting._replace(rows=rows * (1 + sample.objective.as_complex), has_twins=False)
    setting = (
        setting
        if "max_iter" in sample.setup.settings.numbers
        else setting._replace(max_iter=np.minimum(setting.max_iter, _MOST_STEPS))
    )

    def totals(params: Array, smoothing: Array | None, basis: Array | None = None) -> Totals:
        basis = np.eye(len(free), dtype=real)[..., None] if basis is None else basis
        if (key := b"".join(a.tobytes() for a in (params, smoothing, basis) if a is not None)) not in last:
            sums, counts = zip(*ask(params, smoothing, basis))
            chi2, weights, faults = zip(*counts)
            last[key] = (
                Sums(*(np.sum(part, axis=0).astype(real) for part in zip(*sums))),
                Counts(sum(chi2), sum(weights), max(faults)),
            )
        return last[key]

    with NUMPY.working_on(None):
        start = (
            starts[0]
            if len(starts) == 1
            else min(starts, key=lambda own: np.nan_to_num(totals(own, np.ones(1, real))[0].cost, nan=np.inf))
        )
        params, ending = minimised(lambda *given: totals(*given)[0], start, bounds, setting)
        sums, counts = totals(params, None, ending.basis)
        inside = np.where(sums.squares == 0, beside_cusps(params, bounds, ending, setting), params)
        beside = totals(inside, None, ending.basis)[0]
        sums = sums._replace(matrix=beside.matrix, inside_squares=beside.squares)
        joint = solution(params, sums, bounds, ending, setting)
        fault = np.where((counts.fault == 0) & ~np.isfinite(sums.cost), Fault.MODEL, counts.fault).astype(np.int8)
        cases = [(fault != 0, Status.INVALID_INPUT), (sums.dof == 0, Status.NO_DATA), (joint.rank == 0, Status.STALLED)]
        status = first_status(cases, sums.cost)
        status, held = np.where(status == 0, joint.status, status), np.count_nonzero(bounds.lower == bounds.upper)
        outputs = summarise(status, fault, params, counts.chi2, np.rint(sums.dof).astype(np.int64), joint.rank, held)
    outputs |= factored_from_root(joint.root) | {"scatter": joint.scatter, "null_space": joint.null_space}
    outputs |= {"iterations": joint.iterations, "at_bound": joint.at_bound & free, "running_away": joint.running_away}
    outputs["weight_sum"], result = counts.weight_sum, sample.setup.precision.result
    return {key: batch_first(a.astype(result) if a.dtype.kind == "f" else a)[0, ...] for key, a in outputs.items()}
