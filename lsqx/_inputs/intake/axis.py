"""The argument `axis`: bringing the observations to the last axis without copying a cube, and the way back."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of, namespace
from ..._stored import stored_as
from ..arrays import ArrayLike, as_array, as_unread
from ..calls import Axes
from ..containers.deferred import SLAB_ENTRIES, Deferred
from ..containers.kinds import is_dask
from ..containers.masks import masked_as_nan
from ..predictors import Whole, is_several, like

Shape = tuple[int, ...]


def check_axis(axis: object, ndim: int) -> tuple[int, ...]:
    """In increasing order, from 0."""
    given = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if not given or any(isinstance(a, bool) or not isinstance(a, int | np.integer) for a in given):
        raise TypeError(f"axis must be an integer or a tuple of them, not {axis!r}")
    if not all(-ndim <= a < ndim for a in given) or len({a % ndim for a in given}) < len(given):
        raise ValueError(f"axis is {axis!r}, but it must name axes of y, which has {ndim}, and each at most once")
    return tuple(sorted(int(a) % ndim for a in given))


@stored_as("ObservationAxes")
class ObservationAxes(NamedTuple):
    """Where the observations lie in `y`."""

    axes: tuple[int, ...]
    shape: Shape  # of y

    @property
    def of_observations(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    def for_batch(self, batch: Shape, index: tuple[object, ...] = ()) -> "ObservationAxes":
        """For the part of the batch that `index` picked. The observations keep their place among the other axes."""
        own, ndim, whole = self.of_observations, len(batch) + len(self.axes), len(self.shape) - len(self.axes)
        leading = list(itertools.takewhile(lambda entry: entry is not ..., index))

        def remaining(before: int) -> int:
            gone = sum(isinstance(entry, int | np.integer) for entry in leading[:before])
            return len(batch) if before == whole else min(before - gone, len(batch))

        axes = tuple(i + remaining(axis - i) for i, axis in enumerate(self.axes))
        lengths = {True: iter(own), False: iter(batch)}
        return ObservationAxes(axes, tuple(next(lengths[axis in axes]) for axis in range(ndim)))

    def predictors(self, x: ArrayLike) -> ArrayLike:
        """SciPy's stack of predictors, or np.mgrid's, becomes a tuple."""
        if is_several(x) or isinstance(x, Whole):
            return x
        x = as_unread(x, "x")
        shape, own = tuple(x.shape), self.of_observations
        is_as_y = len(shape) == len(self.shape) and all(a in (1, b) or b == 1 for a, b in zip(shape, self.shape))
        if is_as_y or shape[1:] != own:
            return x
        return tuple(as_array(x, "x")[i, ...] for i in range(shape[0]))

    def takes(self, shape: Shape) -> bool:
        """Whether an argument of this shape lies along the observations."""
        return self._axes_that_fit(shape) is not None or shape in ((), (1,), (math.prod(self.of_observations),))

    def _axes_that_fit(self, shape: Shape) -> tuple[int, ...] | None:
        found = self._observation_axes(len(shape))
        fits = found is not None and all(shape[axis] in (1, full) for axis, full in zip(found, self.of_observations))
        return found if fits else None

    def arrange(self, name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
        """An argument of the fit, with the observations on one last axis."""
        if axes != ("row",):
            return value
        array, own = as_unread(value, name), self.of_observations
        if (found := self._axes_that_fit(tuple(array.shape))) is not None:
            return _last(array, found, own)
        if self.takes(tuple(array.shape)):
            return array
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but y has {self.shape} with the observations on axis {self.axes}. "
            f"Give {name} their shape, {own}, or as many axes as y, laid out as it is"
        )

    def points(self, x: ArrayLike) -> tuple[ArrayLike, Shape | None]:
        """The argument of `predict` with its points on one last axis, and their shape if they have y's axes."""
        parts = [as_unread(part, "x") for part in (x if is_several(x) else [x])]
        found = [self._observation_axes(part.ndim) for part in parts]
        shapes = [tuple(part.shape[axis] for axis in axes) for part, axes in zip(parts, found) if axes is not None]
        own = np.broadcast_shapes(*shapes) if shapes else None
        if own is None and any(tuple(part.shape) == (math.prod(self.of_observations),) for part in parts):
            own = self.of_observations
        parts = [part if axes is None or own is None else _last(part, axes, own) for part, axes in zip(parts, found)]
        return like(x, parts) if is_several(x) else parts[0], own

    def restored(self, values: Array, points: Shape | None) -> Array:
        """(..., m) in y's layout."""
        if points is None:
            return values
        xp, batch = namespace(values), tuple(values.shape[:-1])
        values = xp.reshape(values, batch + points)
        extra, remaining = values.ndim - len(self.shape), iter(range(len(batch)))
        places = {extra + axis: len(batch) + i for i, axis in enumerate(self.axes)}
        return xp.permute_dims(values, tuple(places[i] if i in places else next(remaining) for i in range(values.ndim)))

    def _observation_axes(self, ndim: int) -> tuple[int, ...] | None:
        return self.axes if ndim == len(self.shape) else tuple(range(ndim)) if ndim == len(self.axes) else None


def _last(array: Array, axes: tuple[int, ...], own: Shape) -> Array:
    """With these axes, which broadcast to `own`, merged into a last one."""
    if any(array.shape[axis] != length for axis, length in zip(axes, own)) and any(array.shape[a] > 1 for a in axes):
        full = dict(zip(axes, own))
        array = array if is_dask(array) else masked_as_nan(as_array(array, "an argument"))
        array = namespace(array).broadcast_to(array, tuple(full.get(i, n) for i, n in enumerate(array.shape)))
    order = (*(axis for axis in range(array.ndim) if axis not in axes), *axes)
    if is_dask(array):
        array = array.rechunk(dict.fromkeys(axes[1:], -1))
    moved = Deferred(array.source if isinstance(array, Deferred) else array, order, len(axes))
    if isinstance(array, Deferred) or _would_be_copied(array, axes):
        return moved
    xp = namespace(array)
    return xp.reshape(xp.permute_dims(array, order), moved.shape)


def _would_be_copied(array: Array, axes: tuple[int, ...]) -> bool:
    """And is large. Dask and XLA rearrange as they read, and an array on several devices must stay on them."""
    backend, is_small = backend_of(array), math.prod(array.shape) <= SLAB_ENTRIES
    if is_small or is_dask(array) or backend.is_traced(array) or (backend.compiles and len(array.devices()) > 1):
        return False
    if not hasattr(array, "flags"):
        return True
    return any(array.strides[a] != array.strides[b] * array.shape[b] for a, b in itertools.pairwise(axes))
