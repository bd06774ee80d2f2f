"""One stage's share of a call, and its size.

Work is counted in entries of the Jacobian, once for each pass. NumPy's array route does 300 million a second.
"""

from typing import NamedTuple

from ..._fused.signature import Signature
from ..feed import Feed
from ..plan import Fusion, Stage

_ALGEBRA_ROWS = 25  # the algebra between two passes costs as much as this many observations


class Job(NamedTuple):
    stage: Stage
    fusion: Fusion
    feed: Feed
    problems: int

    @property
    def pass_work(self) -> int:
        return (self.fusion.rows + _ALGEBRA_ROWS) * (self.fusion.unknowns + 2)

    @property
    def work(self) -> int:
        """Of a typical problem."""
        return self.stage.passes * self.pass_work

    @property
    def operations(self) -> int:
        """The length of the kernel's code."""
        return self.stage.factorisations * (self.fusion.unknowns + 1) ** 3

    def signature(self) -> Signature:
        layouts = self.feed.layouts(self.fusion.along_rows)
        layouts |= {key: layouts[key]._replace(own_rows=True) for key in self.fusion.own_rows}
        return Signature(self.stage.kernel, tuple(layouts.items()), self.fusion.rows, self.fusion.real)
