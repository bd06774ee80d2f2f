"""One stage's share of a call, and its size.

Work is counted in entries of the Jacobian, once for each pass. NumPy's array route does 300 million a second.
"""

import math
from typing import NamedTuple

from ..._fused.signature import KernelSignature
from ..feed import Feed
from ..plan import Fusion, Stage

_ALGEBRA_ROWS = 25  # the algebra between two passes costs as much as this many observations
_OPERATIONS_PER_ENTRY = 10  # of an ordinary model, which that allows for
_STEPS_PER_COPY = 3  # a stage holds the model once for about this many factorisations
# Operations of algebra that are spelt out. They run up to twice as fast as loops, but this many take 1.5 s to build.
_MOST_SPELT = 21_000
_MOST_OPERATIONS = 150_000  # in one kernel, which then takes some tens of seconds to build
_SQUARES = 4  # a covariance and a null space, and a copy of each on its way to the results
_LOOPS, _LOOPS_PER_UNKNOWN = 250, 6  # operations that take as long to build as a factorisation's share of the loops


class Job(NamedTuple):
    stage: Stage
    fusion: Fusion
    feed: Feed
    problems: int

    @property
    def pass_work(self) -> int:
        ordinary = (self.fusion.rows + _ALGEBRA_ROWS) * (self.fusion.unknowns + 2)
        return max(ordinary, self.fusion.model_operations // _OPERATIONS_PER_ENTRY)

    @property
    def work(self) -> int:
        """Of a typical problem."""
        return self.stage.passes * self.pass_work

    @property
    def moved_bytes(self) -> int:
        """Roughly, of one problem's inputs and outputs."""
        own = (layout for layout in self.feed.layouts(frozenset()).values() if not layout.shared)
        inputs = sum(math.prod(layout.shape) * layout.dtype.itemsize for layout in own)
        return inputs + _SQUARES * self.fusion.unknowns**2 * self.fusion.real.itemsize

    @property
    def has_blocks(self) -> bool:
        """Whether its algebra is to be loops over scratch memory."""
        return self.stage.factorisations * (self.fusion.unknowns + 1) ** 3 > _MOST_SPELT

    @property
    def operations(self) -> int:
        """The length of the kernel's code."""
        n = self.fusion.unknowns
        algebra = _LOOPS + _LOOPS_PER_UNKNOWN * n if self.has_blocks else (n + 1) ** 3
        return self.stage.factorisations * (algebra + self.fusion.model_steps // _STEPS_PER_COPY)

    @property
    def is_too_long(self) -> bool:
        return self.operations > _MOST_OPERATIONS

    @property
    def too_long(self) -> str:
        unknowns, steps = self.fusion.unknowns, self.fusion.model_steps
        is_long = steps // _STEPS_PER_COPY > _LOOPS + _LOOPS_PER_UNKNOWN * unknowns
        cause = f"a model of {steps:,} operations" if is_long else f"{unknowns} unknowns"
        return f"a kernel for {cause} would take too long to build"

    def signature(self) -> KernelSignature:
        layouts = self.feed.layouts(self.fusion.along_rows)
        layouts |= {key: layouts[key]._replace(own_rows=True) for key in self.fusion.own_rows}
        stage, fusion = self.stage, self.fusion
        return KernelSignature(
            stage.kernel, tuple(layouts.items()), fusion.rows, fusion.real, self.has_blocks, stage.pause
        )
