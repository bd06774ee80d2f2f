"""Writing one LLVM function as text, in syntax that every version from 15 on reads."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

Typed = tuple[str, str]  # a type, and a value of it


class Address(NamedTuple):
    base: str  # an i8*
    offset: int = 0  # bytes

    def plus(self, offset: int) -> "Address":
        return Address(self.base, self.offset + offset)


def literal(element: str, value: float) -> str:
    if element in ("float", "double"):  # both are written as the bits of a double
        return f"0x{struct.pack('>d', value).hex().upper()}"
    return str(int(value))


def vector(element: str, values: Sequence[float]) -> str:
    return f"<{', '.join(f'{element} {literal(element, value)}' for value in values)}>"


class Builder:
    def __init__(self, outer: "Builder | None" = None) -> None:
        """A function that is part of an `outer` one's module shares its declarations."""
        self.lines: list[str] = []
        self._declarations: dict[str, str] = {} if outer is None else outer._declarations
        self._serials = itertools.count()
        self._block = "entry"

    def _name(self) -> str:
        return f"v{next(self._serials)}"

    def value(self, instruction: str) -> str:
        name = f"%{self._name()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def intrinsic(self, name: str, result: str, *arguments: Typed) -> str:
        self._declarations[name] = f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in arguments)})"
        return self.value(f"call {result} @llvm.{name}({', '.join(map(' '.join, arguments))})")

    def function(self, name: str, parameters: str, is_internal: bool = False) -> str:
        head = f"define {'internal ' * is_internal}void @{name}({parameters}) nounwind #0 {{\nentry:"
        return "\n".join([head, *self.lines, "ret void", "}"])

    def module(self, functions: Sequence[str]) -> str:
        # Without the first, LLVM splits a vector of 512 bits in two. The second keeps a call's arguments aligned.
        attributes = 'attributes #0 = { "min-legal-vector-width"="512" "stackrealign" }'
        return "\n".join([*functions, *self._declarations.values(), attributes])

    # Memory

    def indexed(self, address: Address, index: str, stride: int | str) -> Address:
        distance = self.value(f"mul i64 {index}, {stride}")
        return Address(self.value(f"getelementptr i8, i8* {address.base}, i64 {distance}"), address.offset)

    def pointer(self, address: Address, kind: str = "i8") -> str:
        base, offset = address
        base = self.value(f"getelementptr i8, i8* {base}, i64 {offset}") if offset else base
        return base if kind == "i8" else self.value(f"bitcast i8* {base} to {kind}*")

    def load(self, kind: str, address: Address, volatile: bool = False) -> str:
        return self.value(f"load {'volatile ' * volatile}{kind}, {kind}* {self.pointer(address, kind)}, align 1")

    def store(self, kind: str, value: str, address: Address) -> None:
        self.lines.append(f"store {kind} {value}, {kind}* {self.pointer(address, kind)}, align 1")

    def prefetch(self, address: Address, to_write: bool) -> None:
        """Into the second cache. It may lie anywhere, since that never faults."""
        self._declarations["prefetch"] = "declare void @llvm.prefetch.p0(i8*, i32, i32, i32)"
        self.lines.append(
            f"call void @llvm.prefetch.p0(i8* {self.pointer(address)}, i32 {int(to_write)}, i32 2, i32 1)"
        )

    def fence(self) -> None:
        """Later loads are real ones: no stored value is kept in a register for them. It costs no instruction."""
        self.lines.append('fence syncscope("singlethread") seq_cst')

    def least(self, a: str, b: str | int) -> str:
        return self.value(f"select i1 {self.value(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    def greatest(self, a: str, b: str | int) -> str:
        return self.value(f"select i1 {self.value(f'icmp sgt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    # Control

    def _enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def _branch(self, test: str, hint: str = "") -> str:
        """Goes on in a new block if the test holds. Gives the block for when it does not."""
        yes, no = self._name(), self._name()
        self.lines.append(f"br i1 {test}, label %{yes}, label %{no}{hint}")
        self._enter(yes)
        return no

    def _cycle(self, starts: Sequence[Typed], turn: Callable[[list[str], str], list[str]]) -> None:
        """`turn(variables, top)` ends by branching back to the top, and gives the variables' next values."""
        before, top, variables = self._block, self._name(), [f"%{self._name()}" for _ in starts]
        self.lines.append(f"br label %{top}")
        self._enter(top)
        place = len(self.lines)
        updates = turn(variables, top)
        self.lines[place:place] = [
            f"{variable} = phi {kind} [{start}, %{before}], [{update}, %{self._block}]"
            for variable, (kind, start), update in zip(variables, starts, updates)
        ]

    def repeat_while(
        self, starts: Sequence[Typed], goes_on: Callable[[list[str]], str], body: Callable[[], list[str]]
    ) -> None:
        """The variables that `goes_on` is given still hold after the loop."""
        exits = []

        def turn(variables: list[str], top: str) -> list[str]:
            exits.append(self._branch(goes_on(variables)))
            updates = body()
            self.lines.append(f"br label %{top}")
            return updates

        self._cycle(starts, turn)
        self._enter(exits[0])

    def count(
        self, start: str | int, stop: str | int, step: int, body: Callable[..., Any], starts: Sequence[Typed] = ()
    ) -> list[str]:
        """`body(index, *variables)` runs at least once, and gives the variables' next values, if there are any."""
        after = self._name()
        last: list[str] = []

        def turn(variables: list[str], top: str) -> list[str]:
            last.extend(body(*variables) or ())
            index = self.value(f"add nsw i64 {variables[0]}, {step}")
            self.lines.append(f"br i1 {self.value(f'icmp slt i64 {index}, {stop}')}, label %{top}, label %{after}")
            return [index, *last]

        self._cycle([("i64", str(start)), *starts], turn)
        self._enter(after)
        return last

    @contextlib.contextmanager
    def seldom(self, test: str) -> Iterator[None]:
        """What is written inside runs only if the test holds, which is taken to be rare."""
        after = self._branch(test, ', !prof !{!"branch_weights", i32 1, i32 1000}')
        yield
        self.lines.append(f"br label %{after}")
        self._enter(after)

    def mended(self, test: str, usual: Typed, otherwise: Callable[[], str]) -> str:
        before = self._block
        with self.seldom(test):
            value, rare = otherwise(), self._block
        return self.value(f"phi {usual[0]} [{usual[1]}, %{before}], [{value}, %{rare}]")
