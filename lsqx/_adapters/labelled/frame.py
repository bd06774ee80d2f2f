"""From named dimensions to plain axes: the batch first, and the observations last."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from ..._backend import Foreign
from ..._inputs.calls import Axes
from ..._inputs.containers.kinds import is_labelled
from ..._inputs.predictors import like
from ..._stored import stored_as


@stored_as("Frame")
class Frame(NamedTuple):
    batch: tuple[Hashable, ...]
    rows: dict[Hashable, int]  # the dimensions along which the observations lie, with their sizes
    order: tuple[Hashable, ...] = ()  # of y's dimensions, if `axis` asks for predictions in it

    def plain(self, name: str, value: Foreign, axes: Axes) -> Foreign:
        """The data of a DataArray, with the batch first and the observations on one axis."""
        if not is_labelled(value):
            shape, sizes = tuple(getattr(value, "shape", ())), tuple(self.rows.values())
            flattens = axes == ("row",) and len(sizes) > 1 and shape[-len(sizes) :] == sizes
            return value.reshape(*shape[: -len(sizes)], -1) if flattens else value
        if name == "noise_cov":
            return self._matrices(value)
        along = [dim for dim in self.rows if dim in value.dims]
        if along and axes != ("row",):
            raise ValueError(f"{name} has the dimension {along[0]!r}, along which the observations lie")
        if along:
            value = value.expand_dims({dim: size for dim, size in self.rows.items() if dim not in along})
        own = list(self.rows) if along else [dim for dim in value.dims if dim not in self.batch]
        data = value.transpose(*(dim for dim in self.batch if dim in value.dims), *own).data
        lead = tuple(value.sizes.get(dim, 1) for dim in self.batch) if set(self.batch) & set(value.dims) else ()
        if axes != ("row",):
            return data.reshape(lead + (tuple(value.sizes[dim] for dim in own) or (1,) * (len(axes) if lead else 0)))
        if len(own) > 1 and hasattr(data, "dask"):
            data = data.rechunk(dict.fromkeys(range(-len(own), 0), -1))
        return data.reshape((*lead, math.prod(self.rows.values()) if along else 1))

    def _matrices(self, value: Foreign) -> Foreign:
        lead = self.batch if set(self.batch) & set(value.dims) else ()
        return value.expand_dims([dim for dim in lead if dim not in value.dims]).transpose(*lead, ...).data


def named_predictors(x: Foreign, y: Foreign, dims: list[Hashable]) -> Foreign:
    """`x` may name coordinates of y, and by default they are those of `dim`."""
    if x is None:
        x = dims[0] if len(dims) == 1 else tuple(dims)
    if isinstance(x, tuple | list) and any(isinstance(part, str) or is_labelled(part) for part in x):
        return like(x, [named_predictors(part, y, dims) for part in x])
    if isinstance(x, str) and x not in y.coords and x not in y.dims:
        raise ValueError(f"x names {x!r}, but y's coordinates are {tuple(y.coords)}")
    return y[x] if isinstance(x, str) else x
