"""What one stage reads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tile, namespace
from .._record.kernels.tracer import Layout
from .plan import Operand, Stage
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


NO_FEED = Feed({}, {}, frozenset(), ())  # for questions of size alone


def shared_tile(operands: dict[str, Operand], batch: tuple[int, ...]) -> Tile:
    return {key: read(o, batch, slice(0, 1)) for key, o in operands.items() if o.shared and not o.expand}


def feed_for(
    stage: Stage,
    common: Tile,
    operands: dict[str, Operand],
    batch: tuple[int, ...],
    output: Callable[[str], Array],
    placed: Callable[[Tile], Tile],
) -> Feed:
    """`output` gives an earlier stage's, with a row for each problem."""
    own = {key: operand for key, operand in operands.items() if key not in common}
    counts = placed({key: np.full(1, value, np.int32) for key, value in stage.counts})
    earlier = {key: output(name) for key, name in stage.carry}
    carried = {
        k: own[k]._replace(array=namespace(a).reshape(a, batch + tuple(a.shape[1:]))) for k, a in earlier.items()
    }
    return Feed(common | counts, own | carried, frozenset(carried), batch)
