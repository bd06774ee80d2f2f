"""The routines that work on blocks, each as a function of its own, and the calls of them."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._record.graph import Expression, Kind, in_order
from ..._record.kernels.routines import Index, Place, Routine, Value
from .builder import Address, Builder
from .instructions import Lanes


class Routines:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes = lanes
        self._names: dict[Routine, str] = {}
        self.functions: list[str] = []

    def call(self, routine: Routine, arrays: Sequence[Address]) -> None:
        builder = self._lanes.builder
        if routine not in self._names:
            name = self._names[routine] = f"routine{len(self._names)}"
            code = _LlvmCode(self._lanes.in_function(Builder(builder)))
            routine.write(code)
            parameters = ", ".join(["i8* %scratch", *(f"i8* noalias %array{i}" for i in range(len(arrays)))])
            self.functions.append(code.builder.function(name, parameters, is_internal=True))
        pointers = ", ".join(f"i8* {pointer}" for pointer in ("%scratch", *map(builder.pointer, arrays)))
        builder.lines.append(f"call void @{self._names[routine]}({pointers})")


class _LlvmCode:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self.builder = lanes, lanes.builder
        self._bases: dict[object, str] = {}  # that the loops in hand have worked out

    def _index(self, place: Place) -> str:
        index = Index.of(place)
        total = str(index.constant)
        for counter, factor in index.terms:
            total = self.builder.value(f"add nsw i64 {self.builder.value(f'mul nsw i64 {counter}, {factor}')}, {total}")
        return total

    def _address(self, array: int, place: Place) -> Address:
        index, width = Index.of(place), self._lanes.width
        if (key := (array, index.terms)) not in self._bases:
            self._bases[key] = self.builder.indexed(
                Address(f"%array{array}"), self._index(Index(index.terms)), width
            ).base
        return Address(self._bases[key], index.constant * width)

    def loop(
        self,
        start: Place,
        stop: Place,
        body: Callable[..., Any],
        step: int = 1,
        sums: Sequence[Value] = (),
        kind: Kind = "real",
    ) -> list[Value]:
        builder, first, last, outside = self.builder, self._index(start), self._index(stop), dict(self._bases)
        starts, now = [(self._lanes.type(kind), value) for value in sums], [""]

        def turn(counter: str, *totals: Value) -> list[Value]:
            following = body(Index(((counter, 1),)), *totals)
            self._bases = outside
            return following if sums else []

        def goes_on(variables: list[str]) -> str:
            now[:] = variables
            return builder.value(f"icmp slt i64 {now[0]}, {last}")

        if isinstance(start, int) and isinstance(stop, int) and start < stop:
            return builder.count(first, last, step, turn, starts)
        builder.repeat_while(
            [("i64", first), *starts], goes_on, lambda: [builder.value(f"add nsw i64 {now[0]}, {step}"), *turn(*now)]
        )
        return now[1:]

    def load(self, array: int, place: Place, kind: Kind = "real") -> Value:
        return self._lanes.load(kind, self._address(array, place))

    def store(self, array: int, place: Place, value: Value, kind: Kind = "real") -> None:
        self._lanes.store(kind, value, self._address(array, place))

    def apply(self, name: str, *values: Value, kind: Kind = "real") -> Value:
        return self._lanes.apply(name, kind, *values)

    def number(self, value: float, kind: Kind = "real") -> Value:
        return self._lanes.number(value, kind)

    def place(self, value: Value, count: int) -> Index:
        builder, lanes = self.builder, self._lanes
        first = builder.value(f"extractelement {lanes.type('real')} {value}, i32 0")
        whole = builder.value(f"fptosi {lanes.element('real')} {first} to i64")
        whole = builder.value(f"freeze i64 {whole}")
        return Index(((builder.least(builder.greatest(whole, 0), count - 1), 1),))

    def evaluate(self, formula: Expression, arguments: dict[Expression, Value]) -> Value:
        known = dict(arguments)
        for value in (value for value in in_order([formula]) if value not in known):
            known[value] = self._lanes.evaluate(value, known.__getitem__)
        return known[formula]
