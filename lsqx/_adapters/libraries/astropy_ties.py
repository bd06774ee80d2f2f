"""astropy's ties, which are functions of the model. They get a view of it that can only be read."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Array, Foreign
from ..._record.running.world import inside
from ..._record.stand_ins.array import Disguised
from ..._record.stand_ins.operators import Operators
from ..._stored import stored_as
from .described import ByName, Known

Read = Callable[[str], Array]


@stored_as("ModelOutline")
class Outline(NamedTuple):
    """What a tie can find its way by."""

    name: str | None
    own: tuple[str, ...]  # what this part calls its parameters
    names: tuple[str, ...]  # what the whole model calls them
    starts: tuple[float, ...]
    properties: dict[str, "_Property"]  # such as a Gaussian's `fwhm`
    sides: tuple["Outline | None", ...]  # of a compound model; the right is None for fixed inputs

    @classmethod
    def of(cls, model: Foreign, names: tuple[str, ...], *sides: "Outline | None") -> "Outline":
        # Those that all models have would read its private state.
        kinds = [kind for kind in type(model).__mro__[::-1] if kind.__name__ not in ("Model", "CompoundModel")]
        members = (item for kind in kinds for item in vars(kind).items() if isinstance(item[1], property))
        properties = {name: _Property(type(model), name) for name, _ in members}
        starts = tuple(float(getattr(model, name).value) for name in model.param_names)
        return cls(model.name, tuple(model.param_names), names, starts, properties, sides)

    def leaves(self) -> Iterator["Outline | None"]:
        for side in self.sides:
            yield from side.leaves() if side is not None and side.sides else [side]


@stored_as("ModelProperty")
class _Property(NamedTuple):
    kind: type
    name: str

    def of(self, view: object) -> Any:
        return inside(getattr(self.kind, self.name).fget)(view)


class _Parameter(Disguised, Operators):
    """As astropy's, it is a number that also has a `value`."""

    __slots__ = ("_what",)

    def __init__(self, value: Array, what: str) -> None:
        object.__setattr__(self, "real", value)
        object.__setattr__(self, "_what", what)

    @property
    def value(self) -> Array:
        return object.__getattribute__(self, "real")

    def _applied(self, ufunc: np.ufunc, *operands: Any) -> Array:
        return ufunc(*map(_plain, operands))

    def _updated(self, result: Array) -> Array:
        return result

    def _as_python(self, convert: Callable[[Any], Any], what: str) -> Any:
        return convert(self.value)

    def __bool__(self) -> bool:
        return bool(self.value != 0)

    def __array__(self, dtype: Any = None, copy: object = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Array:
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{self._what} reads a parameter's {name!r}, but can only have its value")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise TypeError(f"{self._what} sets a parameter's {name!r}, but may only read the model")


def _plain(value: Any) -> Array:
    return value.value if isinstance(value, _Parameter) else value


class _View:
    def __init__(self, outline: Outline, read: Read, what: str) -> None:
        vars(self).update(_outline=outline, _read=read, _what=what, name=outline.name, param_names=outline.own)

    def __getattr__(self, name: str) -> Any:
        outline: Outline = self._outline
        if name in outline.own:
            return _Parameter(self._read(outline.names[outline.own.index(name)]), self._what)
        if name in ("left", "right") and outline.sides and (side := outline.sides[name == "right"]) is not None:
            return _View(side, self._read, self._what)
        if name in outline.properties:
            return outline.properties[name].of(self)
        raise AttributeError(f"{self._what} reads the model's {name!r}, but can only have its parameters and parts")

    def __getitem__(self, key: object) -> "_View":
        leaves = list(self._outline.leaves())
        found = [leaf for leaf in leaves if leaf is not None and isinstance(key, str) and leaf.name == key]
        found = [leaves[key]] if isinstance(key, int | np.integer) else found
        if len(found) != 1 or found[0] is None:
            raise ValueError(f"{self._what} reads model[{key!r}], which is not one of its components")
        return _View(found[0], self._read, self._what)

    def __call__(self, *inputs: object) -> NoReturn:
        raise TypeError(f"{self._what} calls the model, but can only have its parameters and parts")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise TypeError(f"{self._what} sets the model's {name!r}, but may only read it")


@stored_as("TiedRule")
class TiedRule(NamedTuple):
    name: str
    function: Callable[[Any], Array]
    outline: Outline
    angles: tuple[str, ...]  # those not in radians, which astropy's fitters would convert before a tie saw them

    @property
    def clips(self) -> bool:
        return False

    def among(self, names: Sequence[str], tied: Collection[str]) -> ByName:
        """It may read any untied parameter. The tied ones that it reads decide the order, and are found by a trial."""
        starts, seen = dict(zip(self.outline.names, self.outline.starts)), set[str]()

        def read(name: str) -> Array:
            seen.add(name)
            return np.float64(starts[name])

        with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError):
            self._result(read)
        for name in (name for name in self.angles if name in {*seen, self.name}):
            raise ValueError(f"the tie of {self.name!r} involves {name!r}, which is not in radians; convert it")
        return ByName(self, tuple(name for name in starts if name in seen or name not in {*tied, *self.angles}))

    def value(self, known: Known) -> Array:
        def read(name: str) -> Array:
            if name not in known:
                raise TypeError(f"the tie of {self.name!r} reads {name!r} only at times; make it read that first")
            return known[name]

        return self._result(read)

    def _result(self, read: Read) -> Array:
        return _plain(inside(self.function)(_View(self.outline, read, f"the tie of {self.name!r}")))
