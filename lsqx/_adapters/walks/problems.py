"""A batch of long curves, one curve at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._backend import Array, backend_of
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import Axes, FitCall
from ..._inputs.containers.deferred import Deferred
from ..._inputs.intake.slabs import batch_of
from ..._inputs.progress import reporting
from ..._inputs.warn import as_one_call
from ..._result.fit import Result
from ..._result.joining import Joined
from ..._result.storage import spelt_out


@dataclass(frozen=True)
class _OneOf:
    """One problem's part of a file, as a file."""

    whole: Deferred
    lead: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape[len(self.lead) :]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self.whole[(*(slice(i, i + 1) for i in self.lead), *index)][(0,) * len(self.lead)]


def one_by_one(call: FitCall, solve: Callable[[FitCall], Result]) -> Result:
    """All the call's values must have shapes."""
    batch, quiet = batch_of(call), replace(call, execution=replace(call.execution, progress=None))
    joined = Joined(batch)
    with reporting(call.execution.progress) as progress, as_one_call({}):
        for done, place in enumerate(np.ndindex(batch), 1):

            def own(name: str, array: ArrayLike, axes: Axes, place: tuple[int, ...] = place) -> ArrayLike:
                lead = array.shape[: max(array.ndim - len(axes), 0)]
                index = tuple(i * (length > 1) for i, length in zip(place[len(place) - len(lead) :], lead))
                return (
                    array
                    if not index
                    else Deferred.of(_OneOf(array, index))
                    if isinstance(array, Deferred)
                    else array[(*index, ...)]
                )

            fit = solve(quiet.map_arrays(own))
            data = {key: backend_of(a).xp.asarray(a)[(None,) * len(batch)] for key, a in spelt_out(fit._data).items()}
            joined.put(tuple(slice(i, i + 1) for i in place), data, fit._route)
            if progress is not None:
                progress(done, math.prod(batch))
    return Result(fit._reader, *joined.solved())
