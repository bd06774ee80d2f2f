"""Dask arrays in, a lazy `Fit` out. Each block's result is one task, from which every field is read."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backend import Compile, check_compile, find_site
from .._driver import unfused
from .._linear.normal_equations import NormalEquations, accumulator_for
from .._nonlinear.predictors import is_several, is_stack
from .._result.fit import Fit
from .._result.joining import join_fits
from .blocks import Chunks, boxed, empty_call, map_call, split_call

_FAN_IN = 8  # accumulators merged by one task


def solve_lazily(solve: Callable[..., Fit], arguments: dict[str, Any]) -> "LazyFit":
    if arguments.pop("progress", None):
        raise ValueError("progress does not apply to a lazy fit: use Dask's own progress bar or dashboard on compute")
    # The scheduler's threads are the parallelism.
    arguments["workers"] = arguments.get("workers") or 1
    x = arguments.get("x")
    # Whether the rows of x are predictors must not be judged from the shape of a block.
    if x is not None and not is_several(x) and is_stack(np.shape(x), np.shape(arguments["y"])):
        arguments["x"] = tuple(x[i] for i in range(np.shape(x)[0]))
    split = split_call(arguments)
    is_linear = "A" in arguments and np.shape(arguments["A"])[-2:-1] == np.shape(arguments["b"])[-1:]
    cut = [a.chunks[-len(axes)] for a, axes in zip(split.arrays, split.axes) if "row" in axes and hasattr(a, "dask")]
    rows = max(cut, key=len, default=())
    if is_linear and len(rows) > 1:
        unfused(find_site([], compile=arguments["compile"]), "the rows lie in several blocks; join them with rechunk")
        split.template["compile"] = False
        return LazyFit(empty_call(solve, split, 2), _solve_tall(arguments, split.chunks, rows), split.chunks)
    # One kernel serves all the blocks, so it is the whole batch that must repay it.
    split.template["compile"] = Compile(check_compile(arguments["compile"]).wish, math.prod(map(sum, split.chunks)))
    return LazyFit(empty_call(solve, split), map_call(solve, split), split.chunks)


def _merge(block: np.ndarray) -> np.ndarray:
    return boxed(sum(block.ravel()), block.ndim)


def _solve_tall(arguments: dict[str, Any], chunks: Chunks, rows: tuple[int, ...]) -> Any:
    """Each block of rows is accumulated where it lies, and the accumulators are merged in a tree."""
    given = {key: arguments[key] for key in ("A", "b", "sigma", "weights", "where", "conjugate")}
    sums = map_call(partial(accumulator_for, arguments["method"], arguments["dtype"]), split_call(given, chunks), rows)
    while sums.shape[-1] > 1:
        sums = sums.rechunk({-1: _FAN_IN}, method="tasks")
        sums = sums.map_blocks(_merge, chunks=tuple((1,) * count for count in sums.numblocks), meta=sums._meta)
    options = split_call({key: arguments[key] for key in ("constraints", "rcond")}, chunks)
    return map_call(NormalEquations.solve, options, boxes=sums)


def _read(name: str | None, box: np.ndarray) -> Any:
    value = box.item() if name is None else box.item()._field(name)
    on_host = isinstance(value, np.ndarray | np.generic | str)
    return np.array(value, object if name == "message" else None) if on_host else value


def _predict(method: str, fit: Fit, **given: Any) -> Any:
    return fit._evaluate(method, *given.values())


class LazyFit(Fit):
    """A `Fit` whose arrays are Dask's. Fields that are computed together share one solve."""

    _sample: Fit
    _blocks: Any
    _chunks: Chunks

    def __init__(self, sample: Fit, blocks: Any, chunks: Chunks) -> None:
        vars(self).update(_reader=sample._reader, _sample=sample, _blocks=blocks, _chunks=chunks)

    @property
    def route(self) -> str:
        return self._sample.route

    def _unboxed(self, boxes: Any, name: str | None, sample: Any) -> Any:
        rank = len(self._chunks)
        core = tuple(sample.shape[max(rank, 1) :])
        return boxes.map_blocks(
            partial(_read, name),
            chunks=self._chunks + tuple((length,) for length in core),
            new_axis=list(range(rank, rank + len(core))) or None,
            meta=np.empty((0,) * (rank + len(core)), sample.dtype),
            token=f"lsqx-{name or 'curve'}",
        )

    def _field(self, name: str) -> Any:
        return self._unboxed(self._blocks, name, self._sample._field(name))

    def _evaluate(self, method: str, x: Any) -> Any:
        form = self._reader.x_form
        given = {"A" if form == "design" else "x": tuple(x) if form in ("tuple", "stacked") else x}
        split, predict = split_call(given, self._chunks), partial(_predict, method)
        sample = empty_call(partial(predict, self._sample), split)
        return self._unboxed(map_call(predict, split, boxes=self._blocks), None, sample)

    def _one(self, index: tuple[int, ...]) -> Fit:
        block = tuple(int(np.searchsorted(np.cumsum(c), i, side="right")) for c, i in zip(self._chunks, index))
        inside = tuple(i - sum(c[:b]) for c, i, b in zip(self._chunks, index, block))
        return np.asarray(self._blocks[tuple(slice(b, b + 1) for b in block)].compute()).item()._one(inside)

    def compute(self, **options: Any) -> Fit:
        return join_fits(np.asarray(self._blocks.compute(**options), object))

    def __repr__(self) -> str:
        shape = tuple(map(sum, self._chunks))
        return f"Lazy fit of {math.prod(shape):,} problems, batch shape {shape}, in {self._blocks.npartitions:,} blocks"

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyFit, (self._sample, self._blocks, self._chunks)
