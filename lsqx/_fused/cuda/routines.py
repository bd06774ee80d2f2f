"""The routines that work on blocks, each as a function of its own. A block holds reals, whatever its kind."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from ..._record.graph import Expression, Kind, in_order
from ..._record.kernels.routines import Index, Place, Routine, Value
from .operations import by_name, literal, spelt


class CudaRoutines:
    def __init__(self) -> None:
        self._names: dict[Routine, str] = {}
        self.functions: list[str] = []

    def call(self, routine: Routine, arrays: Sequence[str]) -> str:
        if routine not in self._names:
            name, code = self._names.setdefault(routine, f"routine{len(self._names)}"), _CudaCode()
            routine.write(code)
            parameters = ", ".join(f"real* array{i}" for i in range(len(arrays)))
            self.functions.append(
                "\n".join([f"__device__ __noinline__ void {name}({parameters}) {{", *code.lines, "}"])
            )
        return f"{self._names[routine]}({', '.join(arrays)});"


def _index(place: Place) -> str:
    index = Index.of(place)
    return " + ".join([*(f"{counter} * {factor}" for counter, factor in index.terms), str(index.constant)])


class _CudaCode:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._serials = itertools.count()

    def _named(self, kind: str, text: str) -> Value:
        name = f"v{next(self._serials)}"
        self.lines.append(f"{kind} {name} = {text};")
        return name

    def loop(
        self,
        start: Place,
        stop: Place,
        body: Callable[..., Any],
        step: int = 1,
        sums: Sequence[Value] = (),
        kind: Kind = "real",
    ) -> list[Value]:
        totals, i = [self._named(kind, value) for value in sums], f"i{next(self._serials)}"
        self.lines += ["#pragma unroll 1", f"for (int {i} = {_index(start)}; {i} < {_index(stop)}; {i} += {step}) {{"]
        following = body(Index(((i, 1),)), *totals)
        self.lines += [*(f"{total} = {value};" for total, value in zip(totals, following if sums else ())), "}"]
        return totals

    def load(self, array: int, place: Place, kind: Kind = "real") -> Value:
        return self._named(kind, f"array{array}[(offset)({_index(place)}) * WARP]")

    def store(self, array: int, place: Place, value: Value, kind: Kind = "real") -> None:
        self.lines.append(f"array{array}[(offset)({_index(place)}) * WARP] = {value};")

    def apply(self, name: str, *values: Value, kind: Kind = "real") -> Value:
        return self._named("auto", by_name(name, values))

    def number(self, value: float, kind: Kind = "real") -> Value:
        return literal(value, kind)

    def place(self, value: Value, count: int) -> Index:
        return Index(((self._named("int", f"clamped({value}, {count - 1})"), 1),))

    def evaluate(self, formula: Expression, arguments: dict[Expression, Value]) -> Value:
        known = dict(arguments)
        for value in (value for value in in_order([formula]) if value not in known):
            is_number, sources = value.operation == "number", [known[source] for source in value.sources]
            known[value] = self._named(
                value.kind, literal(value.operands[0], value.kind) if is_number else spelt(value, sources)
            )
        return known[formula]
