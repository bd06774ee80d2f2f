"""What one stage reads."""

from typing import NamedTuple

from .._backend import Tile
from .._record.kernels.tracer import Layout
from .plan import Operand
from .tiles import Rows, read


class Feed(NamedTuple):
    shared: Tile  # read once, and already where the arithmetic is done
    own: dict[str, Operand]  # read for each tile
    carried: frozenset[str]  # those of `own` that are an earlier stage's outputs
    batch: tuple[int, ...]

    def tile(self, rows: Rows) -> Tile:
        return self.shared | {key: read(operand, self.batch, rows) for key, operand in self.own.items()}

    def layouts(self, along_rows: frozenset[str]) -> dict[str, Layout]:
        layouts = {key: Layout(a.shape[1:], a.dtype, True, key in along_rows) for key, a in self.shared.items()}
        for key, operand in self.own.items():
            is_shared = operand.shared and key not in self.carried
            layouts[key] = Layout(operand.core_shape, operand.dtype, is_shared, key in along_rows)
        return layouts
