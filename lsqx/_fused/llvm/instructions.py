"""The graph's operations, on vectors that hold one problem in each lane."""

import math
from collections.abc import Callable, Hashable

import numpy as np

from ..._record.graph import COMPARISONS, Expression, Kind
from ..._record.kernels.kernel_graph import NotTraceable
from .builder import Address, Builder, vector
from .calls import Exchange, call_ufunc

_ON_REALS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_ON_INTEGERS = {"add": "add", "subtract": "sub", "multiply": "mul", "shift_left": "shl", "shift_right": "lshr"}
_ON_INTEGERS |= {"bitwise_and": "and", "logical_and": "and", "logical_or": "or", "logical_xor": "xor"}
_PREDICATES = {
    "less": ("olt", "slt"),
    "less_equal": ("ole", "sle"),
    "greater": ("ogt", "sgt"),
    "greater_equal": ("oge", "sge"),
    "equal": ("oeq", "eq"),
    "not_equal": ("une", "ne"),
}
_INTRINSICS = {"abs": "fabs", "round": "nearbyint", "fma": "fmuladd"}
_INTRINSICS |= {name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign")}


class Lanes:
    def __init__(self, builder: Builder, count: int, real: np.dtype, exchange: Exchange) -> None:
        self.builder, self.count, self.real, self._exchange = builder, count, real, exchange
        self.width = count * real.itemsize  # bytes of one vector
        bits = 8 * real.itemsize
        self._elements = {"real": "double" if bits == 64 else "float", "int": "i32", "bool": "i1", "bits": f"i{bits}"}
        self._calls: dict[tuple[Hashable, ...], list[str]] = {}  # the two parts of a complex result share one

    def in_function(self, builder: Builder) -> "Lanes":
        return Lanes(builder, self.count, self.real, self._exchange)

    def type(self, kind: Kind) -> str:
        return f"<{self.count} x {self._elements[kind]}>"

    def element(self, kind: Kind) -> str:
        return self._elements[kind]

    def number(self, value: float, kind: Kind = "real") -> str:
        return vector(self._elements[kind], [value] * self.count)

    def any(self, mask: str) -> str:
        bits = self.builder.value(f"bitcast {self.type('bool')} {mask} to i{self.count}")
        return self.builder.value(f"icmp ne i{self.count} {bits}, 0")

    def how_many(self, mask: str) -> str:
        """An i32."""
        bits = self.builder.value(f"bitcast {self.type('bool')} {mask} to i{self.count}")
        return self.builder.intrinsic(
            "ctpop.i32", "i32", ("i32", self.builder.value(f"zext i{self.count} {bits} to i32"))
        )

    def load(self, kind: Kind, address: Address) -> str:
        """From a buffer, where a mask is as wide as a real."""
        if kind != "bool":
            return self.builder.load(self.type(kind), address)
        return self.apply("less", "bits", self.load("bits", address), self.number(0, "bits"))

    def store(self, kind: Kind, value: str, address: Address) -> None:
        if kind == "bool":
            kind, value = "bits", self.builder.value(f"sext {self.type(kind)} {value} to {self.type('bits')}")
        self.builder.store(self.type(kind), value, address)

    def evaluate(self, expression: Expression, known: Callable[[Expression], str]) -> str:
        operation, kind, sources = expression.operation, expression.kind, expression.sources
        values = [known(source) for source in sources]
        if operation == "number":
            return self.number(expression.operands[0], kind)
        if operation in ("reinterpret", "convert"):
            cast = "bitcast" if operation == "reinterpret" else "sitofp" if kind == "real" else "fptosi"
            value = self.builder.value(f"{cast} {self.type(sources[0].kind)} {values[0]} to {self.type(kind)}")
            # Out of range, the integer is arbitrary. Unfrozen, it would make all that follows undefined.
            return self.builder.value(f"freeze {self.type(kind)} {value}") if cast == "fptosi" else value
        if operation == "store":
            return values[0]
        if operation == "narrow":
            return self._narrowed(values[0], expression.operands[1])
        if operation == "ufunc":
            ufunc, takes, gives, part = expression.operands[:4]
            if (key := (ufunc, takes, expression.per_row, *values)) not in self._calls:
                self._calls[key] = self._call(ufunc, takes, gives, values)
            return self._calls[key][part]
        if operation == "unless":
            return self._unless(expression.operands[2], *values)
        if (
            operation in ("maximum", "minimum")
            and sources[1].operation == "number"
            and not math.isnan(sources[1].operands[0])
        ):
            return self._first_if_beyond(operation, kind, values[1], values[0])
        return self.apply(operation, sources[-1].kind, *values)

    def apply(self, operation: str, kind: Kind, *values: str) -> str:
        """`kind` is that of the last value."""
        write, of_kind, is_real = self.builder.value, self.type(kind), kind == "real"
        listed = ", ".join(values)
        if operation in (table := _ON_REALS if is_real else _ON_INTEGERS):
            return write(f"{table[operation]} {of_kind} {listed}")
        if operation in COMPARISONS:
            return write(f"{'fcmp' if is_real else 'icmp'} {_PREDICATES[operation][not is_real]} {of_kind} {listed}")
        if operation in _INTRINSICS and is_real:
            name = f"{_INTRINSICS[operation]}.v{self.count}f{8 * self.real.itemsize}"
            return self.builder.intrinsic(name, of_kind, *((of_kind, value) for value in values))
        match operation:
            case "where":
                return write(f"select {self.type('bool')} {values[0]}, {of_kind} {values[1]}, {of_kind} {values[2]}")
            case "maximum" | "minimum":
                chosen = self._first_if_beyond(operation, kind, *values)
                return self.apply("where", kind, self.apply("isnan", kind, values[0]), values[0], chosen)
            case "negative":
                return write(f"fneg {of_kind} {listed}" if is_real else f"sub {of_kind} zeroinitializer, {listed}")
            case "logical_not":
                return self.apply("logical_xor", kind, listed, self.number(True, kind))
            case "isnan":
                return self.apply("not_equal", kind, listed, listed)
            case "isinf" | "isfinite":
                comparison = "equal" if operation == "isinf" else "less"
                return self.apply(comparison, kind, self.apply("abs", kind, listed), self.number(math.inf))
        raise NotTraceable(f"{operation} of {kind} values")

    def _first_if_beyond(self, operation: str, kind: Kind, a: str, b: str) -> str:
        """The greater or the lesser, or b if either is NaN, which is one instruction on x86."""
        return self.apply("where", kind, self.apply("greater" if operation == "maximum" else "less", kind, a, b), a, b)

    def _narrowed(self, value: str, bits: int) -> str:
        if bits != 32:
            raise NotTraceable(f"a cast to float{bits}")
        narrow, wide = f"<{self.count} x float>", self.type("real")
        return self.builder.value(
            f"fpext {narrow} {self.builder.value(f'fptrunc {wide} {value} to {narrow}')} to {wide}"
        )

    def _call(self, ufunc: np.ufunc, takes: str, gives: str, values: list[str]) -> list[str]:
        return call_ufunc(self.builder, self._exchange, self.count, self._elements["real"], ufunc, takes, gives, values)

    def _unless(self, ufunc: np.ufunc, is_rare: str, usual: str, *values: str) -> str:
        def mended() -> str:
            return self.apply("where", "real", is_rare, self._call(ufunc, "f" * len(values), "f", [*values])[0], usual)

        return self.builder.mended(self.any(is_rare), (self.type("real"), usual), mended)
