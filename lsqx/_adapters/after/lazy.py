"""A lazy `Fit`. Each block's result is one task, from which every field is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..._backend import Array, Foreign
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import Convert, map_predictors
from ..._inputs.intake.given import Given
from ..._inputs.warn import Said, as_one_call
from ..._result.fit import Derived, Result
from ..._result.joining import Joined
from ..._result.report import Report
from ..._result.selection import Index, entries, places, taken
from ..._stored import stored_as
from ..walks.split import Chunks, boxed, empty_call, map_call, split_call
from .lazy_parts import part_by_blocks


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


def _derive(derived: Derived, function: Callable[..., Array], said: Said, box: np.ndarray) -> np.ndarray:
    box = np.asarray(box, object)
    with as_one_call(said):
        return boxed(derived(box.item(), function), box.ndim)


def _predict(method: str, fit: Result, points: _LazyPoints) -> Array:
    return fit._evaluate(method, points.x)


@stored_as("LazyResult")
class Lazy(Result):
    """A `Fit` whose arrays are Dask's. Fields that are computed together share one solve."""

    _sample: Result
    _blocks: Foreign
    _chunks: Chunks

    def __init__(self, sample: Result, blocks: Foreign, chunks: Chunks) -> None:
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

    def _part(self, index: Index) -> Result:
        chosen, sample = places(tuple(map(sum, self._chunks)), index), self._sample
        none = Result(self._reader, taken(sample._data, np.zeros((0,) * max(chosen.ndim, 1), int)), sample._route)
        part = Lazy(none, *part_by_blocks(self._blocks, self._chunks, chosen, none))
        return part._with_given(self._reader.given.for_batch(chosen.shape, entries(index)))

    def _value_and_error(self, derived: Derived, function: Callable[..., Array]) -> tuple[Foreign, Foreign]:
        boxes = self._blocks.map_blocks(partial(_derive, derived, function, {}), meta=self._blocks._meta)
        both = self._unboxed(boxes, None, derived(self._sample, function))
        return both[..., 0], both[..., 1]

    def _has(self, name: str) -> bool:
        return self._sample._has(name)

    def _computed(self, **options: object) -> Result:
        joined, edges = Joined(tuple(map(sum, self._chunks))), [np.cumsum((0, *c)).tolist() for c in self._chunks]
        for block, fit in np.ndenumerate(np.asarray(self._blocks.compute(**options), object)):
            joined.put(tuple(slice(*e[i : i + 2]) for e, i in zip(edges, block)), fit._data, fit._route)
        return Result(replace(fit._reader, given=self._reader.given), *joined.solved())

    def _with_given(self, given: Given) -> Result:
        return Lazy(self._sample._with_given(given), self._blocks, self._chunks)

    def _report(self) -> Report:
        shape, count = tuple(map(sum, self._chunks)), self._blocks.npartitions
        return Report(f"Lazy fit of {math.prod(shape):,} problems, batch shape {shape}, in {count:,} blocks")

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._sample, self._blocks, self._chunks)
