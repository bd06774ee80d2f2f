"""How a fit's `x` and `y` were given, so that predictions and plots read theirs alike."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..._backend import Array, namespace
from ..._stored import stored_as
from ..arrays import ArrayLike, as_array
from ..containers.kinds import is_labelled
from ..containers.quantities import Unit, expressed, stripped, unit_of
from ..containers.tables import Table, picked
from ..predictors import Whole, is_several, like, members_of
from .axis import ObservationAxes, Shape
from .ragged import padded


def unit_names(units: Sequence[Unit | None]) -> tuple[str | None, ...]:
    """Empty if there is none."""
    names = tuple(None if unit is None else str(unit) for unit in units)
    return names if any(name is not None for name in names) else ()


@stored_as("Given")
class Given(NamedTuple):
    x_units: tuple[str | None, ...] | None = None  # of each predictor, or of A; None if they are not known
    y_units: tuple[str | None, ...] = ()
    layout: ObservationAxes | None = None
    columns: tuple[str, ...] = ()  # that the model reads from a table
    column_dim: Hashable = None  # of a labelled A
    has_conjugate: bool = False  # a second matrix, which predictions leave out
    whole: tuple[bool, ...] = ()  # for each predictor, whether it is passed whole; empty if none is
    image_axes: int = 0  # of the model's result, if it has several

    def columns_of(self, x: ArrayLike) -> ArrayLike:
        return picked(x, self.columns) if self.columns and not isinstance(x, Table) else x

    def points(self, x: ArrayLike, is_design: bool) -> tuple[ArrayLike, Shape | None]:
        """As the readers take them, and their shape for `laid_out`."""
        x = self.columns_of(x)
        if is_labelled(x) and self.column_dim in x.dims:
            x = x.transpose(..., self.column_dim)
        is_list = isinstance(x, tuple | list) and len(x) == len(self.x_units or self.whole) > 1
        if not is_design and (is_several(x) or is_list):
            x = like(x, [self._plain(part, place, is_design) for place, part in enumerate(x)])
        else:
            x = self._plain(x, 0, is_design)
        if self.whole:
            return self._with_whole(x), None
        return (x, None) if self.layout is None else self.layout.points(self.layout.predictors(x))

    def _with_whole(self, x: ArrayLike) -> ArrayLike:
        members = list(x) if len(self.whole) > 1 else members_of(x)
        if len(members) != len(self.whole):
            raise ValueError(f"x has {len(members)} predictors, but the model was fitted with {len(self.whole)}")
        parts = [
            Whole(as_array(member, "x")) if flag else member if self.layout is None else self.layout.points(member)[0]
            for member, flag in zip(members, self.whole)
        ]
        return like(x, parts) if len(parts) > 1 or is_several(x) else parts[0]

    def laid_out(self, values: Array, points: Shape | None) -> Array:
        if self.image_axes:
            batch, points = tuple(values.shape[: -self.image_axes]), tuple(values.shape[-self.image_axes :])
            values = namespace(values).reshape(values, (*batch, math.prod(points)))
        elif self.whole and self.layout is not None:
            own = self.layout.of_observations
            points = (values.shape[-1],) if len(own) == 1 else own if math.prod(own) == values.shape[-1] else None
        return values if self.layout is None else self.layout.restored(values, points)

    def for_batch(self, batch: Shape, index: tuple[object, ...]) -> "Given":
        return self if self.layout is None else self._replace(layout=self.layout.for_batch(batch, index))

    def numbers(self, name: str, values: ArrayLike) -> ArrayLike:
        """Of `y`, or of an argument that is laid out as it is."""
        values = padded(name, values, ("row",))
        has_unit = bool(self.y_units) and name != "where"
        return expressed(values, self.y_units[0], name) if has_unit else stripped(values, name)

    def observations(self, name: str, values: ArrayLike) -> ArrayLike:
        values = self.numbers(name, values)
        return values if self.layout is None else self.layout.arrange(name, values, ("row",))

    def _plain(self, x: ArrayLike, place: int, is_design: bool) -> ArrayLike:
        x = padded("x", x, ("row", "param") if is_design else ("row",))
        unit = unit_of(x)
        if unit is None or self.x_units is None:
            return stripped(x, "x")
        own = self.x_units[min(place, len(self.x_units) - 1)] if self.x_units else None
        if own is None and str(unit) not in ("", "dimensionless"):
            raise ValueError(f"x has the unit {unit}, but the fit was made with plain numbers; pass those here too")
        return expressed(x, own or "", "x")


BARE = Given(())  # plain numbers, with the observations last
