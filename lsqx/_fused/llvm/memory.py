"""Where a kernel's values are: in registers, among the staged inputs, in buffers along the rows, or in blocks."""

from ..._record.graph import CALL, Expression
from ..arena import Arena
from .builder import Address
from .instructions import Lanes
from .transposing import Staged


class Memory:
    def __init__(self, lanes: Lanes, inputs: dict[str, Staged], arena: Arena, origin: Address) -> None:
        self.lanes, self._inputs, self._arena, self._origin = lanes, inputs, arena, origin
        self.values: dict[Expression, str] = {}  # those that are the same for every row
        self.buffers: dict[Expression, Address] = {}

    def block(self, block: Expression, offset: int = 0) -> Address:
        return self._origin.plus((self._arena.places[block] + offset) * self.lanes.width)

    def in_block(self, value: Expression) -> Address:
        """Where an entry, a column or a store begins."""
        return self.block(*self._arena.holder(value))

    def address(self, expression: Expression, row: str) -> Address:
        """Of an input, or of a value in a buffer or a block."""
        if expression.operation == "column":
            return self.lanes.builder.indexed(self.in_block(expression), row, expression.operands[2] * self.lanes.width)
        if expression.operation != "input":
            return self.at(self.buffers[expression], row)
        place = expression.operands[0]
        staged = self._inputs[place.name]
        return self.lanes.builder.indexed(
            staged.address.plus(place.start * staged.width), row, place.stride * staged.width
        )

    def look_up(self, table: Expression, index: str, is_shared: bool) -> str:
        """The index is first brought within the table, NaN too, so that no data can lead a read astray."""
        lanes, builder, element = self.lanes, self.lanes.builder, self.lanes.element("real")
        for test, limit in (("greater", 0), ("less", table.rows - 1)):
            index = lanes.apply(
                "where", "real", lanes.apply(test, "real", index, lanes.number(limit)), index, lanes.number(limit)
            )
        places = builder.value(f"fptosi {lanes.type('real')} {index} to {lanes.type('int')}")
        result = "undef"
        for lane in range(lanes.count):
            place = builder.value(f"extractelement {lanes.type('int')} {places}, i32 {lane}")
            address = self.address(table, builder.value(f"zext i32 {place} to i64"))
            if is_shared:
                return lanes.load("real", address)
            entry = builder.load(element, address.plus(lane * lanes.real.itemsize))
            result = builder.value(f"insertelement {lanes.type('real')} {result}, {element} {entry}, i32 {lane}")
        return result

    def read_input(self, expression: Expression, row: str = "0") -> str:
        builder, staged = self.lanes.builder, self._inputs[expression.operands[0].name]
        value = builder.load(staged.type, self.address(expression, row))
        if expression.kind == "bool":
            return builder.value(f"icmp ne {staged.type} {value}, zeroinitializer")
        own = self.lanes.type(expression.kind)
        return value if own == staged.type else builder.value(f"sext {staged.type} {value} to {own}")

    def write_output(self, expression: Expression, staged: Staged, entry: int) -> None:
        builder, value, own = self.lanes.builder, self.values[expression], self.lanes.type(expression.kind)
        if own != staged.type:
            value = builder.value(f"{'zext' if expression.kind == 'bool' else 'trunc'} {own} {value} to {staged.type}")
        builder.store(staged.type, value, staged.address.plus(entry * staged.width))

    def read(self, expression: Expression, row: str) -> str:
        if not expression.per_row:
            return self.values[expression]
        if expression.operation == "input":
            return self.read_input(expression, row)
        return self.lanes.load(expression.kind, self.address(expression, row))

    def at(self, buffer: Address, row: str) -> Address:
        return self.lanes.builder.indexed(buffer, row, self.lanes.width)


class Row:
    """One observation's values, each read or worked out once. Those in `places` are kept there."""

    def __init__(self, memory: Memory, index: str, places: dict[Expression, Address]) -> None:
        self._memory, self._lanes, self._index, self._places = memory, memory.lanes, index, places
        self._known: dict[Expression, str] = {}

    def read(self, value: Expression) -> str:
        if value not in self._known:
            if value in self._places:
                self._known[value] = self._lanes.load(value.kind, self._memory.at(self._places[value], self._index))
            else:
                self._known[value] = self._memory.read(value, self._index)
        return self._known[value]

    def write(self, value: Expression, result: str) -> None:
        self._known[value] = result
        if value in self._places:
            self._lanes.store(value.kind, result, self._memory.at(self._places[value], self._index))

    def work_out(self, formula: list[Expression]) -> None:
        for value in formula:
            if value.operation == "lookup":
                table, index = value.sources
                self.write(value, self._memory.look_up(table, self.read(index), index.scope is CALL))
            elif value.operation == "previous_row":
                self.write(value, self._before(value.sources[0]))
            else:
                self.write(value, self._lanes.evaluate(value, self.read))

    def _before(self, value: Expression) -> str:
        write, kind = self._lanes.builder.value, self._lanes.type(value.kind)
        is_first, previous = write(f"icmp eq i64 {self._index}, 0"), write(f"sub i64 {self._index}, 1")
        before = self._memory.read(value, write(f"select i1 {is_first}, i64 0, i64 {previous}"))
        return write(f"select i1 {is_first}, {kind} zeroinitializer, {kind} {before}")
