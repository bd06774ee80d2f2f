"""lmfit's `Model`, `CompositeModel` and `ExpressionModel`, as trees of their functions."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Foreign
from ..._inputs.arrays import ArrayLike
from ..._inputs.containers.kinds import derives_from
from ..._inputs.containers.tables import Columns
from ..._record.running.libraries import home_of
from ..._record.running.world import inside
from ..._stored import stored_as
from . import formulas
from .described import Described, Known, Node, predictors
from .expressions import Expression, Term, parsed
from .lmfit_parameters import entry_of, usual_symbols

_EVALUATING = ("eval", "make_funcargs", "_residual")


@stored_as("LmfitFunction")
class _Function(NamedTuple):
    function: Callable[..., Array]
    prefix: str
    own: tuple[str, ...]  # its parameters, with the prefix
    arguments: tuple[str, ...] | None  # None if it takes any
    options: dict[str, Any]
    needs: tuple[str, ...]  # the independent variables that have no value

    def takes(self, name: str) -> bool:
        return self.arguments is None or name.removeprefix(self.prefix) in self.arguments

    def among(self, names: Sequence[str]) -> "_Function":
        """A parameter without the prefix serves too, where there is none with it."""
        return self._replace(own=tuple(sorted(filter(self.takes, names), key=lambda n: n.startswith(self.prefix))))

    def values(self, inputs: Known, known: Known) -> Array:
        given = {name: known[name] for name in self.own} | {name: inputs[name] for name in inputs if self.takes(name)}
        options = {name: inside(value) for name, value in self.options.items()}
        found = inside(self.function)(**options | {name.removeprefix(self.prefix): v for name, v in given.items()})
        return inside(np.asarray)(found) if isinstance(found, list | tuple) else found


@stored_as("LmfitFormula")
class _Formula(NamedTuple):
    expression: Expression
    own: tuple[str, ...]
    needs: tuple[str, ...]

    def takes(self, name: str) -> bool:
        return name in self.expression.term.names

    def among(self, names: Sequence[str]) -> "_Settled":
        return _Settled(self.expression.among([*names, *self.needs]))


@stored_as("LmfitSettled")
class _Settled(NamedTuple):
    term: Term

    def values(self, inputs: Known, known: Known) -> Array:
        return self.term.value({**known, **inputs})


@stored_as("LmfitComposite")
class _Composite(NamedTuple):
    operation: Callable[[Array, Array], Array]
    left: Any
    right: Any

    def among(self, names: Sequence[str]) -> "_Composite":
        return _Composite(self.operation, self.left.among(names), self.right.among(names))

    def values(self, inputs: Known, known: Known) -> Array:
        return inside(self.operation)(self.left.values(inputs, known), self.right.values(inputs, known))


@stored_as("LmfitModel")
class _Whole(NamedTuple):
    root: Any
    optional: tuple[str, ...]  # the independent variables that have a value, which a table's column may replace
    needs: tuple[str, ...] = ()

    def among(self, names: Sequence[str]) -> tuple[tuple[str, ...], Node]:
        leaves = list(_leaves(self.root))
        own = [name for leaf in leaves for name in leaf.own]
        others = [name for name in names if name not in own]
        taken = tuple(dict.fromkeys(name for leaf in leaves for name in (*leaf.own, *filter(leaf.takes, others))))
        needs = tuple(dict.fromkeys(name for leaf in leaves for name in leaf.needs if name not in taken))
        return taken, _Whole(self.root.among(taken), tuple(name for name in self.optional if name not in taken), needs)

    def values(self, x: ArrayLike, known: Known) -> Array:
        if isinstance(x, Columns):
            # A function with one variable may read the whole table, as it could be given one in lmfit.
            is_table = len(self.needs) == 1 and self.needs[0] not in x
            names = [*self.needs, *(name for name in self.optional if name in x)]
            inputs = {self.needs[0]: x} if is_table else dict(zip(names, predictors(x, names)))
        else:
            inputs = {self.needs[0]: x} if len(self.needs) == 1 else dict(zip(self.needs, predictors(x, self.needs)))
        return self.root.values(inputs, known)


def _leaves(node: Any) -> Iterator[Any]:
    if isinstance(node, _Composite):
        yield from _leaves(node.left)
        yield from _leaves(node.right)
    else:
        yield node


def described(model: Foreign) -> Described:
    root, hints = _node(model), dict[str, dict[str, Any]]()
    for part, leaf in zip(model.components, _leaves(root), strict=True):
        hints |= {name: {"value": part.def_vals.get(name.removeprefix(part.prefix))} for name in leaf.own}
    for name, hint in model.param_hints.items():
        hints[model.prefix + name] = hints.get(model.prefix + name, {}) | hint
    symbols = usual_symbols() if any(hint.get("expr") for hint in hints.values()) else {}
    entries, refusal = {}, ""
    for name, hint in hints.items():
        try:
            entries[name] = entry_of(name, symbols, **hint)
        except ValueError as error:  # the Parameters in p0 may know more functions, or do without this hint
            refusal = str(error)
    if _is_overridden(model, "make_params"):
        refusal = f"{type(model).__name__} has its own make_params, so pass p0=model.make_params()"
    needs = {name for leaf in _leaves(root) for name in leaf.needs}
    optional = [str(name) for part in model.components for name in part.independent_vars if name not in needs]
    return Described(_Whole(root, tuple(dict.fromkeys(optional))), entries, type(model).__name__, refusal)


def _is_overridden(model: Foreign, name: str) -> bool:
    method = getattr(model, name)
    return home_of(getattr(method, "__func__", method)) != "lmfit"


def _node(model: Foreign) -> Any:
    for name in (name for name in _EVALUATING if _is_overridden(model, name)):
        raise TypeError(f"model: {type(model).__name__} has its own {name}, which lsqx cannot follow; pass a function")
    if derives_from(model, "CompositeModel"):
        return _Composite(model.op, _node(model.left), _node(model.right))
    variables = tuple(map(str, model.independent_vars))
    if derives_from(model, "ExpressionModel"):
        own = tuple(name for name in model._func_allargs if name not in variables)
        # Its symbols also hold whatever it was last called with.
        symbols = {name: value for name, value in model.asteval.symtable.items() if name not in model._func_allargs}
        return _Formula(parsed(model.expr, symbols, "the model"), own, variables)
    defaults = model.independent_vars_defvals
    options = model.opts | {name: value for name, value in defaults.items() if value is not inspect.Parameter.empty}
    options = {name: copy.copy(v) if isinstance(v, np.ndarray | list | dict) else v for name, v in options.items()}
    has_value = {*options, *_switches(model.func)}
    needs = tuple(name for i, name in enumerate(variables) if name not in (has_value if i else options))
    # `make_params` adds the hinted names to the model's list, which must make no difference.
    own = tuple(name for name in model.param_names if name.removeprefix(model.prefix) in model._param_root_names)
    arguments = None if model._func_haskeywords else tuple(model._func_allargs)
    return _Function(_function_of(model), model.prefix, own, arguments, options, needs)


def _switches(function: Foreign) -> list[str]:
    """The arguments whose defaults show that they are no predictors."""
    try:
        return [p.name for p in inspect.signature(function).parameters.values() if isinstance(p.default, str | bool)]
    except (TypeError, ValueError):
        return []


def _function_of(model: Foreign) -> Callable[..., Array]:
    """A few are local to their model's `__init__`, so that they could not be pickled."""
    owner = model.func.__qualname__.partition(".")[0] if home_of(model.func) == "lmfit" else ""
    if owner == "SplineModel" and not model.opts:
        return functools.partial(formulas.spline, np.array(model.knots), int(model.order))
    return formulas.OF_LMFIT.get(owner, model.func)
