"""The argument `x`: one array, a tuple or a table of them, or SciPy's stack of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace
from .._driver import Operand
from .._record.stand_ins.array import StandIn
from .._stored import stored_as
from .arrays import ArrayLike, as_array, like_kind
from .containers.kinds import as_nest
from .containers.tables import Columns, Table
from .observations import along_observations

Form = str | tuple[str, ...]  # "single", "tuple" or "stacked"; or the names of a table's columns
TUPLE_HINT = "If the rows of x are several predictors, pass them as a tuple: x=tuple(x)."


@stored_as("Whole")
@dataclass(frozen=True, eq=False)
class Whole:
    """An array in `x` that is the same for all the problems, and is not laid out along the observations."""

    array: Array
    image: tuple[int, ...] = ()  # the shape of the model's result, if that has several axes
    ndim = 1  # so that a tuple of these is still read as several predictors


class Predictors(NamedTuple):
    members: dict[str, Array | Whole]
    form: Form
    ambiguous: bool = False  # read as one x for each problem, though its rows could be predictors

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that lie along the observations, each (..., m or 1)."""
        return {key: member for key, member in self.members.items() if not isinstance(member, Whole)}

    @property
    def whole(self) -> list[Array]:
        return [member.array for member in self.members.values() if isinstance(member, Whole)]

    def mapped(self, convert: Callable[[str, Array], Array]) -> "Predictors":
        """With each of its `arrays` converted."""
        return self._replace(members=self.members | {key: convert(key, a) for key, a in self.arrays.items()})

    def for_result(self, shape: tuple[int, ...]) -> "Predictors":
        """For a model that returns this shape."""
        image = shape if len(shape) > 1 else ()
        return self._replace(
            members={key: Whole(m.array, image) if isinstance(m, Whole) else m for key, m in self.members.items()}
        )

    def operands(self, work: np.dtype) -> dict[str, Operand]:
        return {key: Operand(array, 1, like_kind(work, array)) for key, array in self.arrays.items()}


def pack(form: Form, parts: Sequence[ArrayLike]) -> ArrayLike:
    """The model's `x`."""
    if isinstance(form, tuple):
        return Columns(zip(form, parts))
    if form == "single":
        return parts[0]
    return (
        tuple(parts) if form == "tuple" else (np if isinstance(parts[0], StandIn) else namespace(parts[0])).stack(parts)
    )


def form_of(x: ArrayLike) -> Form:
    return x.names if isinstance(x, Table) else "tuple" if is_several(x) else "single"


def like(x: ArrayLike, parts: Sequence[ArrayLike]) -> tuple[ArrayLike, ...]:
    """Several predictors, in place of those in `x`."""
    return Table.of(x.names, parts) if isinstance(x, Table) else tuple(parts)


def is_several(x: ArrayLike) -> bool:
    """Whether `x` is a tuple of predictors, or a list of arrays that could be nothing else."""
    if isinstance(x, list):
        shapes = {getattr(part, "shape", ()) for part in x}
        return len(shapes) > 1 and any(getattr(part, "ndim", as_nest(part) is not None) != 1 for part in x)
    if isinstance(x, Table):
        return True
    return isinstance(x, tuple) and any(getattr(part, "ndim", hasattr(part, "__len__")) for part in x)


def is_stack(x: tuple[int, ...], y: tuple[int, ...]) -> bool:
    """Whether an x of this shape is (k, m) predictors, because its rows do not match the problems of y."""
    if len(x) != 2 or x[1] != y[-1] or x[0] == 0:
        return False
    return len(y) == 1 or (x[0] > 1 and y[-2] not in (1, x[0]))


def members_of(x: ArrayLike) -> list[ArrayLike]:
    return list(x) if is_several(x) else [x]


def has_whole(x: ArrayLike) -> bool:
    return any(isinstance(member, Whole) for member in members_of(x))


def as_member(value: ArrayLike, name: str) -> Array | Whole:
    return value if isinstance(value, Whole) else as_array(value, name)


def several(parts: Sequence[ArrayLike], form: Form) -> Predictors:
    return Predictors({f"x[{i}]": as_member(part, f"x[{i}]") for i, part in enumerate(parts)}, form)


def check_predictors(x: ArrayLike, shape: tuple[int, ...], may_be_stacked: bool = True) -> Predictors:
    """`shape` is that of `y`."""
    if is_several(x):
        found = several(x, form_of(x))
    elif isinstance(x, Whole):
        found = Predictors({"x": x}, "single")
    else:
        array = as_array(x, "x")
        if may_be_stacked and is_stack(tuple(array.shape), shape):
            found = several([array[i, :] for i in range(array.shape[0])], "stacked")
        else:
            is_table = array.ndim == 2 and array.shape[0] > 1 and array.shape[1] == shape[-1]
            found = Predictors({"x": array}, "single", is_table)
    return found.mapped(lambda key, array: along_observations(array, key, "y", shape))
