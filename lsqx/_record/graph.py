"""Expressions, and the graph that records them. Operations go by their names in the array API standard."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

# "bits" is an integer as wide as a real, on which a mathematical function takes one apart.
Kind = Literal["bool", "int", "real", "complex", "bits"]
LOGIC = {"logical_and", "logical_or", "logical_xor", "logical_not"}
COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
TESTS = LOGIC | COMPARISONS | {"isnan", "isinf", "isfinite"}


class Scope:
    """How often a value changes. Scopes nest: a call, each problem, and each step of each loop."""

    def __init__(self, outer: "Scope | None") -> None:
        self.outer: Scope = outer or self
        self.depth: int = outer.depth + 1 if outer else 0


CALL = Scope(None)
PROBLEM = Scope(CALL)


class Expression:
    """One value for each problem or, if `per_row`, for each observation. Operands are expressions or literals."""

    __slots__ = ("entries", "graph", "kind", "operands", "operation", "per_row", "rows", "scope", "serial", "sources")

    def __init__(self, graph: "Graph", operation: Any, operands: tuple[Any, ...], kind: Kind) -> None:
        self.graph, self.operation, self.operands, self.kind = graph, operation, operands, kind
        self.serial = next(graph.serials)  # above those of its operands
        self.sources = [operand for operand in operands if isinstance(operand, Expression)]
        self.per_row, self.scope = False, CALL
        self.rows = 0  # in a kernel: how many values it has, if it is per row
        self.entries = 0  # in a kernel: how many values it has, if it is a block in scratch memory
        for source in self.sources:
            if source.per_row:
                self.per_row, self.rows = True, source.rows
            if source.scope.depth > self.scope.depth:
                self.scope = source.scope

    @property
    def is_complex(self) -> bool:
        return self.kind == "complex"

    @staticmethod
    def operator(name: str, reflected: bool = False) -> Callable[..., Any]:
        return lambda self, *other: self.graph.apply(name, *((*other, self) if reflected else (self, *other)))

    __add__, __radd__ = operator("add"), operator("add", True)
    __sub__, __rsub__ = operator("subtract"), operator("subtract", True)
    __mul__, __rmul__ = operator("multiply"), operator("multiply", True)
    __truediv__, __rtruediv__ = operator("divide"), operator("divide", True)
    __floordiv__, __rfloordiv__ = operator("floor_divide"), operator("floor_divide", True)
    __mod__, __rmod__ = operator("remainder"), operator("remainder", True)
    __pow__, __rpow__ = operator("pow"), operator("pow", True)
    __and__, __rand__ = operator("logical_and"), operator("logical_and", True)
    __or__, __ror__ = operator("logical_or"), operator("logical_or", True)
    __xor__, __rxor__ = operator("logical_xor"), operator("logical_xor", True)
    __lt__, __le__ = operator("less"), operator("less_equal")
    __gt__, __ge__ = operator("greater"), operator("greater_equal")
    __neg__, __abs__, __invert__ = operator("negative"), operator("abs"), operator("logical_not")


class Calls(tuple[Any, ...]):
    """In a kernel: the calls of routines that make one block."""

    __slots__ = ()


class Graph:
    """A record of operations. One that is asked for twice is recorded once."""

    expression_type: type[Expression] = Expression

    def __init__(self) -> None:
        self.serials = itertools.count()
        self._known: dict[tuple[Hashable, ...], Expression] = {}

    @property
    def steps(self) -> list[tuple[Hashable, ...]]:
        """What has been recorded, in order. Two graphs with the same steps differ at most in their leaves."""
        return list(self._known)

    def apply(self, name: str, *values: Any) -> Any:
        """The operation on expressions and numbers, in whatever form suits this graph."""
        raise NotImplementedError

    def record(self, operation: Any, *operands: Any, kind: Kind | None = None) -> Any:
        """The operation exactly as it is given."""
        key = (operation, kind, *map(_identity, operands))
        found = self._known.get(key)
        if found is None:
            found = self.expression_type(self, operation, operands, kind or _kind_of(operation, operands))
            self._known[key] = found
        return found


def _identity(operand: Hashable) -> Hashable:
    """`repr` tells 0.0 from −0.0, but not one function from another of the same name."""
    if isinstance(operand, Expression):
        return operand.serial
    return operand if callable(operand) or isinstance(operand, Calls) else repr(operand)


def _kind_of(operation: Any, operands: tuple[Any, ...]) -> Kind:
    if operation in TESTS:
        return "bool"
    for operand in operands:
        if operand.kind == "complex" if isinstance(operand, Expression) else isinstance(operand, complex):
            return "real" if operation in ("abs", "real", "imag") else "complex"
    return "real"


def in_order(outputs: Iterable[Expression]) -> list[Expression]:
    """All that the outputs depend on, each after its operands."""
    order, seen = [], set()
    todo = [(expression, False) for expression in reversed(list(outputs))]
    while todo:
        expression, ready = todo.pop()
        if ready:
            order.append(expression)
        elif expression.serial not in seen:
            seen.add(expression.serial)
            todo.append((expression, True))
            for source in reversed(expression.sources):
                if source.serial not in seen:
                    todo.append((source, False))
    return order
