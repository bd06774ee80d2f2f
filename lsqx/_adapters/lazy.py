"""Dask arrays in, a lazy `Fit` out. Each block's result is one task, from which every field is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from .._backend import Array, Foreign
from .._driver import check_compile, unfused
from .._inputs.arrays import ArrayLike
from .._inputs.calls import Convert, Execution, FitCall, LstsqCall, map_predictors
from .._inputs.intake.given import Given
from .._inputs.warn import Said, as_one_call
from .._linear.lstsq import solve_lstsq
from .._linear.normal_equations import accumulate_equations, solve_accumulated
from .._result.fit import Fit
from .._result.joining import Joined
from .._result.report import Report
from .._result.selection import Index, entries, places, taken
from .._stored import stored_as
from .after.lazy_parts import part_by_blocks
from .blocks import Chunks, Split, boxed, empty_call, map_call, split_call
from .in_memory import fit_in_memory
from .joint_blocks import is_joint, joint_by_blocks

_Solve = TypeVar("_Solve", FitCall, LstsqCall)
_FAN_IN = 8  # accumulators merged by one task


def fit_lazily(call: FitCall) -> "LazyFit":
    if call.execution.progress:
        raise ValueError("progress does not apply to a lazy fit: use Dask's own progress bar or dashboard on compute")
    return _by_blocks(fit_in_memory, split_call(call), joint_by_blocks if is_joint(call) else None)


def lstsq_lazily(call: LstsqCall) -> "LazyFit":
    split, equations = split_call(call), call.equations
    cut = [a.chunks[-len(axes)] for a, axes in zip(split.arrays, split.axes) if "row" in axes and hasattr(a, "dask")]
    rows = max(cut, key=len, default=())
    is_correlated = equations.weighting.noise_cov is not None
    if len(rows) <= 1 or is_correlated or np.shape(equations.A)[-2:-1] != np.shape(equations.b)[-1:]:
        return _by_blocks(solve_lstsq, split)
    unfused(call.execution.placement([]), "the rows lie in several blocks; join them with rechunk")
    sample = empty_call(solve_lstsq, _executed(split, replace(call.execution, compile=False)), 2)
    return LazyFit(sample, _solve_tall(call, split.chunks, rows), split.chunks)


def _executed(split: Split[_Solve], execution: Execution) -> Split[_Solve]:
    return split._replace(template=replace(split.template, execution=execution))


def _by_blocks(
    solve: Callable[[_Solve], Fit], split: Split[_Solve], blocks: Callable[[Split[_Solve]], Foreign] | None = None
) -> "LazyFit":
    problems, given = math.prod(map(sum, split.chunks)), split.template.execution
    # The scheduler's threads are the parallelism. One kernel serves all the blocks, so the whole batch must repay it.
    compile = check_compile(given.compile)._replace(problems=problems)
    split = _executed(split, replace(given, workers=given.workers or 1, compile=compile))
    sample = empty_call(solve, split)
    return LazyFit(sample, blocks(split) if blocks else map_call(solve, split), split.chunks)


@stored_as("merge_block")
def _merge(block: np.ndarray) -> np.ndarray:
    return boxed(sum(block.ravel()), block.ndim)


def _solve_tall(call: LstsqCall, chunks: Chunks, rows: tuple[int, ...]) -> Foreign:
    """Each block of rows is accumulated where it lies, and the accumulators are merged in a tree."""
    accumulate = partial(accumulate_equations, call.options.method, call.execution.dtype)
    sums = map_call(accumulate, split_call(call.equations, chunks), rows)
    while sums.shape[-1] > 1:
        sums = sums.rechunk({-1: _FAN_IN}, method="tasks")
        sums = sums.map_blocks(_merge, chunks=tuple((1,) * count for count in sums.numblocks), meta=sums._meta)
    return map_call(solve_accumulated, split_call(call.options, chunks), boxes=sums)


@dataclass(frozen=True)
class _LazyPoints:
    """The argument of `predict`."""

    x: ArrayLike
    is_design: bool

    def map_arrays(self, convert: Convert) -> Self:
        x = convert("A", self.x, ("row", "param")) if self.is_design else map_predictors(convert, self.x)
        return replace(self, x=x)


def _read(name: str | None, box: np.ndarray) -> Foreign:
    value = box.item() if name is None else box.item()._field(name)
    on_host = isinstance(value, np.ndarray | np.generic | str)
    return np.array(value, object if name == "message" else None) if on_host else value


def _derive(function: Callable[..., Array], said: Said, box: np.ndarray) -> np.ndarray:
    box = np.asarray(box, object)
    with as_one_call(said):
        return boxed(box.item()._value_and_error(function), box.ndim)


def _predict(method: str, fit: Fit, points: _LazyPoints) -> Array:
    return fit._evaluate(method, points.x)


@stored_as("LazyFit")
class LazyFit(Fit):
    """A `Fit` whose arrays are Dask's. Fields that are computed together share one solve."""

    _sample: Fit
    _blocks: Foreign
    _chunks: Chunks

    def __init__(self, sample: Fit, blocks: Foreign, chunks: Chunks) -> None:
        vars(self).update(_reader=sample._reader, _sample=sample, _blocks=blocks, _chunks=chunks)

    @property
    def route(self) -> str:
        return self._sample.route

    def _unboxed(self, boxes: Foreign, name: str | None, sample: Foreign) -> Foreign:
        rank = len(self._chunks)
        core = tuple(sample.shape[max(rank, 1) :])
        return boxes.map_blocks(
            partial(_read, name),
            chunks=self._chunks + tuple((length,) for length in core),
            new_axis=list(range(rank, rank + len(core))) or None,
            meta=np.empty((0,) * (rank + len(core)), sample.dtype),
            token=f"lsqx-{name or 'curve'}",
        )

    def _field(self, name: str) -> Foreign:
        return self._unboxed(self._blocks, name, self._sample._field(name))

    def _evaluate(self, method: str, x: Foreign) -> Foreign:
        form = self._reader.x_form
        given = _LazyPoints(tuple(x) if form in ("tuple", "stacked") else x, form == "design")
        split, predict = split_call(given, self._chunks), partial(_predict, method)
        sample = empty_call(partial(predict, self._sample), split)
        return self._unboxed(map_call(predict, split, boxes=self._blocks), None, sample)

    def _part(self, index: Index) -> Fit:
        chosen, sample = places(tuple(map(sum, self._chunks)), index), self._sample
        none = Fit(self._reader, taken(sample._data, np.zeros((0,) * max(chosen.ndim, 1), int)), sample._route)
        part = LazyFit(none, *part_by_blocks(self._blocks, self._chunks, chosen, none))
        return part._with_given(self._reader.given.for_batch(chosen.shape, entries(index)))

    def _value_and_error(self, function: Callable[..., Array]) -> Foreign:
        boxes = self._blocks.map_blocks(partial(_derive, function, {}), meta=self._blocks._meta)
        return self._unboxed(boxes, None, self._sample._value_and_error(function))

    def _has(self, name: str) -> bool:
        return self._sample._has(name)

    def compute(self, **options: object) -> Fit:
        joined, edges = Joined(tuple(map(sum, self._chunks))), [np.cumsum((0, *c)).tolist() for c in self._chunks]
        for block, fit in np.ndenumerate(np.asarray(self._blocks.compute(**options), object)):
            joined.put(tuple(slice(*e[i : i + 2]) for e, i in zip(edges, block)), fit._data, fit._route)
        return Fit(replace(fit._reader, given=self._reader.given), *joined.solved())

    def _with_given(self, given: Given) -> Fit:
        return LazyFit(self._sample._with_given(given), self._blocks, self._chunks)

    def _report(self) -> Report:
        shape, count = tuple(map(sum, self._chunks)), self._blocks.npartitions
        return Report(f"Lazy fit of {math.prod(shape):,} problems, batch shape {shape}, in {count:,} blocks")

    def __reduce__(self) -> tuple[object, ...]:
        return LazyFit, (self._sample, self._blocks, self._chunks)
