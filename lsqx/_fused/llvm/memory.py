"""Where a kernel's values are: in registers, among the staged inputs, or in buffers along the observations."""

from ..._record.graph import Expression
from .builder import Address
from .instructions import Lanes
from .transposing import Staged


class Memory:
    def __init__(self, lanes: Lanes, inputs: dict[str, Staged]) -> None:
        self.lanes, self._inputs = lanes, inputs
        self.values: dict[Expression, str] = {}  # those that are the same for every row
        self.buffers: dict[Expression, Address] = {}

    def read_input(self, expression: Expression, row: str = "0") -> str:
        builder, place = self.lanes.builder, expression.operands[0]
        staged = self._inputs[place.name]
        address = staged.address.plus(place.start * staged.width)
        value = builder.load(staged.type, builder.indexed(address, row, place.stride * staged.width))
        if expression.kind == "bool":
            return builder.value(f"icmp ne {staged.type} {value}, zeroinitializer")
        return value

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
        return self.lanes.load(expression.kind, self.at(self.buffers[expression], row))

    def at(self, buffer: Address, row: str) -> Address:
        return self.lanes.builder.indexed(buffer, row, self.lanes.width)
