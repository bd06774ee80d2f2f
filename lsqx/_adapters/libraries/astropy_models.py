"""astropy's simple and compound models, as trees of their `evaluate` functions."""

import copy
import math
import operator
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Array, Foreign
from ..._inputs.arrays import ArrayLike
from ..._inputs.containers.kinds import derives_from
from ..._inputs.containers.quantities import conversion, unit_of
from ..._record.running.libraries import home_of
from ..._record.running.shadows import is_shadow
from ..._record.running.world import inside
from ..._stored import stored_as
from . import formulas
from .astropy_ties import Outline, TiedRule
from .astropy_units import UnitCheck, has_units
from .described import Described, Entry, Known, Node, predictors

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
_AROUND_EVALUATE = ("prepare_inputs", "prepare_outputs", "_pre_evaluate", "_post_evaluate", "_evaluate")
Values = tuple[Array, ...]


@stored_as("AstropyLeaf")
class _Leaf(NamedTuple):
    evaluate: Callable[..., Array]
    names: tuple[str, ...]
    setters: tuple[Callable[[Array], Array] | float | None, ...]  # from each value to what `evaluate` takes
    outputs: int

    def values(self, inputs: Values, known: Known) -> Values:
        params = (
            known[name] if setter is None else inside(setter)(known[name]) if callable(setter) else known[name] * setter
            for name, setter in zip(self.names, self.setters)
        )
        found = inside(self.evaluate)(*inputs, *params)
        return (found,) if self.outputs == 1 else tuple(found)


@stored_as("AstropyMethod")
class _Method(NamedTuple):
    """Some keep their working values on the model, so each call has its own copy."""

    model: Foreign

    def __call__(self, *arguments: Array) -> Array:
        if is_shadow(model := inside(self.model)):
            return model.evaluate(*arguments)
        own = object.__new__(type(model))
        vars(own).update(vars(model))
        return own.evaluate(*arguments)


@stored_as("WithheldParameter")
class _Withheld:
    """In place of a parameter on that copy, whose value would be the start's."""

    def __init__(self, message: str, unit: Foreign) -> None:
        self._message, self.unit = message, unit

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError(self._message)

    value = quantity = property(_refuse)
    __array__ = __array_ufunc__ = __float__ = __getitem__ = __neg__ = __abs__ = __lt__ = __le__ = __gt__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __ge__ = _refuse
    __pow__ = __rpow__ = __bool__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


@stored_as("AstropyCompound")
class _Compound(NamedTuple):
    sign: str
    left: Any
    right: Any
    split: int  # how many inputs the left has

    def values(self, inputs: Values, known: Known) -> Values:
        if self.sign == "&":
            return self.left.values(inputs[: self.split], known) + self.right.values(inputs[self.split :], known)
        left = self.left.values(inputs, known)
        if self.sign == "|":
            return self.right.values(left, known)
        return tuple(map(_ARITHMETIC[self.sign], left, self.right.values(inputs, known)))


@stored_as("AstropyFixedInputs")
class _FixedInputs(NamedTuple):
    inner: Any
    given: tuple[np.ndarray | None, ...]  # for each of its inputs

    def values(self, inputs: Values, known: Known) -> Values:
        free, ones = iter(inputs), np.ones_like(inputs[0]) if inputs else 1.0
        return self.inner.values(tuple(next(free) if own is None else inside(own) * ones for own in self.given), known)


@stored_as("AstropyModel")
class _Whole(NamedTuple):
    root: Any
    inputs: tuple[str, ...]
    names: tuple[str, ...]

    def among(self, names: Sequence[str]) -> tuple[tuple[str, ...], Node]:
        return self.names, self

    def values(self, x: ArrayLike, known: Known) -> Array:
        return self.root.values(tuple(predictors(x, self.inputs)), known)[0]


def described(model: Foreign) -> Described:
    what, names = type(model).__name__, tuple(model.param_names)
    if len(model) != 1:
        raise ValueError(f"model is a set of {len(model)} models. Pass one, and give p0 a value for each problem")
    if model.n_outputs != 1:
        raise ValueError(f"model has {model.n_outputs} outputs, but lsqx fits one")
    if not names:
        raise ValueError(f"model: {what} has no parameters to fit")
    root, outline = _node(model, iter(names))
    parameters = {name: getattr(model, name) for name in names}
    first: dict[int, str] = {}
    for name in (name for name, parameter in parameters.items() if first.setdefault(id(parameter), name) != name):
        raise ValueError(
            f"model holds one component twice, so that {name!r} is {first[id(parameters[name])]!r}. Use its copy(), "
            "and tie what they have in common"
        )
    setters = {name: own for leaf in _leaves(root) for name, own in zip(leaf.names, leaf.setters) if own is not None}
    angles = tuple(name for name, setter in setters.items() if not callable(setter) and setter != 1)
    entries = {name: _entry(name, parameter, outline, angles) for name, parameter in parameters.items()}
    whole = _Whole(root, tuple(model.inputs), names)
    check = UnitCheck.of(model, whole, setters) if has_units(model) else None
    return Described(whole, entries, what, units=check)


def _leaves(node: Any) -> Iterator[_Leaf]:
    if isinstance(node, _Leaf):
        yield node
    for part in (node.left, node.right) if isinstance(node, _Compound) else node[:1] * isinstance(node, _FixedInputs):
        yield from _leaves(part)


def _entry(name: str, parameter: Foreign, outline: Outline, angles: tuple[str, ...]) -> Entry:
    for kind in (kind for kind in ("prior", "posterior") if getattr(parameter, kind, None) is not None):
        raise ValueError(f"model: {name!r} has a {kind}, which lsqx cannot read. Remove it, and use prior=")
    start, (lower, upper) = float(parameter.value), parameter.bounds
    lower, upper = -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
    if parameter.tied:
        return Entry(start, lower, upper, False, TiedRule(name, parameter.tied, outline, angles), parameter.unit)
    if parameter.fixed and not lower <= start <= upper:  # astropy holds it where it is
        lower, upper = -math.inf, math.inf
    return Entry(start, lower, upper, bool(parameter.fixed), None, parameter.unit)


def _node(model: Foreign, names: Iterator[str]) -> tuple[Any, Outline]:
    """It takes its parameters' names from those of the whole model, which are in the order of the leaves."""
    _check_can_be_followed(model)
    if not derives_from(model, "CompoundModel"):
        leaf = _leaf(model, tuple(next(names) for _ in model.param_names))
        return leaf, Outline.of(model, leaf.names)
    left, outline = _node(model.left, names)
    if model.op == "fix_inputs":
        return _FixedInputs(left, _fixed_inputs(model)), Outline.of(model, outline.names, outline, None)
    if model.op not in (*_ARITHMETIC, "|", "&"):
        raise ValueError(f"model has the operator {model.op!r}, which lsqx cannot follow; write it as a function")
    right, other = _node(model.right, names)
    outline = Outline.of(model, outline.names + other.names, outline, other)
    return _Compound(model.op, left, right, model.left.n_inputs), outline


def _check_can_be_followed(model: Foreign) -> None:
    kind = type(model)
    for name in (name for name in ("eqcons", "ineqcons") if getattr(model, name)):
        raise ValueError(f"model has {name}, which lsqx cannot read. Remove them, and use constraints=")
    # astropy gives most classes a `__call__` that only passes its arguments on, from the file of the base class.
    calls = [vars(owner)["__call__"] for owner in kind.__mro__ if "__call__" in vars(owner)]
    files = {call.__code__.co_filename if isinstance(call, types.FunctionType) else "" for call in calls}
    own = ["__call__"] * (len(files) > 1)
    own += [name for name in _AROUND_EVALUATE if hasattr(kind, name) and home_of(getattr(kind, name)) != "astropy"]
    if own:
        raise TypeError(f"model: {kind.__name__} has its own {own[0]}, which lsqx cannot follow; pass a function")


def _fixed_inputs(model: Foreign) -> tuple[np.ndarray | None, ...]:
    inputs = model.left.inputs
    given = {key if isinstance(key, str) else inputs[key]: value for key, value in model.right.items()}
    for name in (name for name, value in given.items() if unit_of(value) is not None):
        raise ValueError(f"model fixes its input {name!r} at a value with a unit; give a plain number")
    return tuple(np.array(given[name], float) if name in given else None for name in inputs)


def _leaf(model: Foreign, names: tuple[str, ...]) -> _Leaf:
    for name, own in zip(names, model.param_names):
        if np.size(value := getattr(model, own).value) != 1:
            raise ValueError(
                f"model: {name!r} is an array of shape {np.shape(value)}. Give the model one number, and p0 a value "
                "for each problem; or write a function, and use shapes="
            )
    evaluate = model.evaluate
    function = getattr(evaluate, "__func__", evaluate)
    owner = function.__qualname__.partition(".")[0] if home_of(function) == "astropy" else ""
    setters = tuple(_setter(name, getattr(model, own), bool(owner)) for name, own in zip(names, model.param_names))
    if owner in formulas.OF_ASTROPY and getattr(model, "method", "wofz") == "wofz":
        evaluate = formulas.OF_ASTROPY[owner]
    elif isinstance(evaluate, types.MethodType) and evaluate.__self__ is model:
        evaluate = _Method(_without_parameters(model))
    return _Leaf(evaluate, names, setters, model.n_outputs)


def _without_parameters(model: Foreign) -> Foreign:
    """A private copy. Their ties go with them, and may be what cannot be pickled."""
    message = f"model: the evaluate of {type(model).__name__} reads self.{{}}, and not only its argument of that name"
    parameters = {name: getattr(model, name) for name in model.param_names}
    memo: dict[int, Any] = {id(p): _Withheld(message.format(name), p.unit) for name, p in parameters.items()}
    return copy.deepcopy(model, memo | {id(vars(model).get("_constraints_cache", memo)): {}})


def _setter(name: str, parameter: Foreign, is_built_in: bool) -> Callable[[Array], Array] | float | None:
    if (setter := parameter._setter) is not None:
        if parameter._model_required or not np.allclose(setter(parameter.value), parameter._internal_value, 1e-9, 0):
            raise ValueError(f"model: {name!r} has a setter that does not follow from its plain value alone")
        return setter
    is_angle = is_built_in and parameter.name == "theta" and parameter.unit is not None
    return change.factor if is_angle and (change := conversion(parameter.unit, "rad")) else None
