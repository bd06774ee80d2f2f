"""lmfit's expressions. The text is parsed into a tree of listed operations, and is never run as code."""

import ast
import functools
import math
import operator
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Foreign
from ..._record.running.libraries import home_of, is_library, module_of
from ..._record.running.world import inside
from ..._stored import stored_as

_NUMPY = """where real imag angle clip sinc i0 round around interp polyval convolve nan_to_num ones_like zeros_like sum
    prod mean cumsum amax amin dot"""
_SIGNS: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
_SIGNS |= {ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Pow: "pow"}
_SIGNS |= {ast.BitAnd: "and_", ast.BitOr: "or_", ast.USub: "neg", ast.UAdd: "pos"}
_SIGNS |= {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_CONSTANTS = (bool, int, float, complex, str, type(None), np.number, np.bool_)


def _chosen(test: Array, then: Array, otherwise: Array) -> Array:
    found: Array = np.where(test != 0, then, otherwise)
    return found[()]


def _extreme(beats: Callable[[Array, Array], Array], whole: Callable[[Array], Array], *items: Array) -> Array:
    """As in Python, the first is kept unless a later one beats it."""
    if len(items) == 1 and not isinstance(items[0], tuple):
        return whole(items[0])
    return functools.reduce(lambda a, b: _chosen(beats(b, a), b, a), items if items[1:] else items[0])


# Their names are a part of the stored format.
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(operator, name) for name in (*_SIGNS.values(), "getitem")},
    "if": _chosen,
    "and": lambda a, b: _chosen(a, b, a),
    "or": lambda a, b: _chosen(a, a, b),
    "not": lambda a: a == 0,
    "tuple": lambda *items: items,
    "real": np.real,
    "imag": np.imag,
    "max": functools.partial(_extreme, operator.gt, np.max),
    "min": functools.partial(_extreme, operator.lt, np.min),
    "float": lambda a: a * 1.0,
    "int": np.trunc,
    "abs": abs,
}
_PYTHONS = ((max, "max"), (min, "min"), (float, "float"), (int, "int"), (abs, "abs"), (pow, "pow"), (math.pow, "pow"))


@stored_as("Term")
class Term(NamedTuple):
    kind: str  # "name", "constant", "call", or one of the operations
    held: Any = None  # the name, the constant or the function
    parts: tuple["Term", ...] = ()
    keywords: tuple[str, ...] = ()  # of a call's last parts

    def value(self, known: Mapping[str, Array]) -> Array:
        if self.kind in ("name", "constant"):
            return known[self.held] if self.kind == "name" else inside(self.held)
        values = [part.value(known) for part in self.parts]
        if self.kind != "call":
            return _OPERATIONS[self.kind](*values)
        split = len(values) - len(self.keywords)
        return inside(self.held)(*values[:split], **dict(zip(self.keywords, values[split:])))

    @property
    def names(self) -> tuple[str, ...]:
        own = [self.held] if self.kind == "name" else [name for part in self.parts for name in part.names]
        return tuple(dict.fromkeys(own))


@stored_as("Expression")
class Expression(NamedTuple):
    """Which of its names are parameters is known only with the call, and they hide any constant of the same name."""

    what: str  # as messages call it
    term: Term
    constants: dict[str, Any]

    def among(self, variables: Collection[str]) -> Term:
        def settled(term: Term) -> Term:
            if term.kind != "name" or term.held in variables:
                return term._replace(parts=tuple(map(settled, term.parts)))
            if term.held not in self.constants:
                raise ValueError(f"{self.what} uses {term.held!r}, which is neither a parameter nor a constant")
            return Term("constant", self.constants[term.held])

        return settled(self.term)


def parsed(text: str, symbols: Mapping[str, Foreign], owner: str) -> Expression:
    what = f"the expression {text!r} of {owner}"
    try:
        term = _Reader(what, symbols).term(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError):
        raise ValueError(f"{what} is not one formula; write it as a Python function") from None
    found = {name: _as_constant(symbols[name]) for name in term.names if name in symbols}
    return Expression(what, term, {name: value for name, value in found.items() if value is not NotImplemented})


def _as_constant(value: Foreign) -> Any:
    if type(value) in (list, tuple, np.ndarray):
        array = np.array(value, dtype=object if type(value) is not np.ndarray and not _is_flat(value) else None)
        return array if array.dtype.kind in "biufc" else NotImplemented
    return _real(value) if isinstance(value, _CONSTANTS) else NotImplemented


def _is_flat(items: Foreign) -> bool:
    return all(isinstance(item, _CONSTANTS) for item in items)


def _real(value: Any) -> Any:
    """Python's own numbers would raise on the side of a conditional that is not taken, or grow without limit."""
    return np.float64(value) if type(value) in (int, float) else value


class _Reader(NamedTuple):
    what: str
    symbols: Mapping[str, Foreign]

    def term(self, node: ast.AST) -> Term:
        match node:
            case ast.Name(name):
                return Term("name", name)
            case ast.Constant(value) if isinstance(value, _CONSTANTS):
                return Term("constant", _real(value))
            case ast.BinOp(left, ast.Add() | ast.Sub(), right) if _is_test(left) and _is_test(right):
                # Python counts them, and NumPy does not.
                raise self._refusal(f"the sum of two comparisons in {ast.unparse(node)!r}", "Multiply one by 1.0")
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return self._of(_SIGNS[type(sign)], left, right)
            case ast.UnaryOp(sign, operand) if not isinstance(sign, ast.Invert):
                return self._of(_SIGNS.get(type(sign), "not"), operand)
            case ast.Compare(left, signs, others) if all(type(sign) in _SIGNS for sign in signs):
                tests = (self._of(_SIGNS[type(s)], a, b) for s, a, b in zip(signs, [left, *others], others))
                return _folded("and_", *tests)
            case ast.BoolOp(sign, values):
                return _folded("and" if isinstance(sign, ast.And) else "or", *map(self.term, values))
            case ast.IfExp(test, then, otherwise):
                return self._of("if", test, then, otherwise)
            case ast.Attribute(value, "real" | "imag" as part):
                return self._of(part, value)
            case ast.Subscript(value, ast.Constant(int(index))):
                return Term("getitem", None, (self.term(value), Term("constant", index)))
            case ast.Call(ast.Name(name), arguments, keywords) if all(k.arg not in (None, "out") for k in keywords):
                return self._call(name, arguments, keywords)
        raise self._refusal(f"the syntax {ast.unparse(node)!r}")

    def _of(self, kind: str, *nodes: ast.AST) -> Term:
        return Term(kind, None, tuple(map(self.term, nodes)))

    def _argument(self, node: ast.AST) -> Term:
        """A whole number may be a count of digits, or an order."""
        if isinstance(node, ast.List | ast.Tuple):
            return self._of("tuple", *node.elts)
        return Term("constant", node.value) if isinstance(node, ast.Constant) else self.term(node)

    def _call(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Term:
        function, named = self.symbols.get(name), tuple(str(keyword.arg) for keyword in keywords)
        nodes = [*arguments, *(keyword.value for keyword in keywords)]
        kind = next((kind for own, kind in _PYTHONS if own is function), None)
        if kind in ("max", "min") and nodes and not named:
            return Term(kind, None, tuple(map(self._argument, nodes)))
        if kind is not None and not named and len(nodes) == 1 + (kind == "pow"):
            return self._of(kind, *nodes)
        if isinstance(function, np.ufunc) and (function.nout, function.nin, named) == (1, len(nodes), ()):
            return Term("call", function, tuple(map(self.term, nodes)))
        if not _is_listed(function):
            raise self._refusal(f"the function {name!r}" + " with those arguments" * isinstance(function, np.ufunc))
        return Term("call", function, tuple(map(self._argument, nodes)), named)

    def _refusal(self, thing: str, advice: str = "Write it as a Python function") -> ValueError:
        return ValueError(f"{self.what} uses {thing}, which lsqx does not evaluate. {advice}")


def _is_test(node: ast.AST) -> bool:
    if isinstance(node, ast.BoolOp):
        return all(map(_is_test, node.values))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.BitAnd | ast.BitOr):
        return _is_test(node.left) and _is_test(node.right)
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))


def _folded(kind: str, *terms: Term) -> Term:
    return functools.reduce(lambda a, b: Term(kind, None, (a, b)), terms)


def _is_listed(function: Foreign) -> bool:
    """Some of NumPy's, lmfit's line shapes, and the Python functions that the user has put among the symbols."""
    if any(function is getattr(np, name) for name in _NUMPY.split()):
        return True
    if not isinstance(function, types.FunctionType) or is_library(function):
        return False
    return module_of(function) == "lmfit.lineshapes" or home_of(function) not in ("asteval", "lmfit")
