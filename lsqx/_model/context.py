"""What is known of a model's surroundings, and what comes of preparing it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._driver import Operand, Placement, Route
from .._record.record import Record
from .checking.comparison import Shortcut
from .checking.mismatch import Distrust
from .curve import Bends, Curve, Derivatives

# The numbers in a model that have changed from call to call: each by its function, and its place among the literals.
Varying = frozenset[tuple[str, int]]


class PreparedModel(NamedTuple):
    curve: Curve
    constants: dict[str, Operand]  # operands that the curve reads, besides the predictors
    is_complex: bool
    is_scalar: bool  # one value, made from x, stands for all the observations
    route: Route  # unless the kernels are fused
    fills_gaps: bool = True
    shortcuts: tuple[Shortcut, ...] = ()  # whatever the curve uses in place of plain calls
    context: "Context | None" = None  # if there are any
    bends: Bends | None = None  # where a kernel may be asked for second derivatives
    for_kernels: "PreparedModel | None" = None  # on a backend that compiles: the same, for fused kernels on the host
    records: tuple[Record, ...] = ()  # of the model and of any Jacobian, if they all have one
    sides: Mapping[str, "PreparedModel"] = MappingProxyType({})  # the call's other functions; see sides.py
    derivatives: Derivatives | None = None  # of a function that is applied to each observation; see elementwise.py


@dataclass(frozen=True)
class Context:
    """A model's surroundings in one call."""

    placement: Placement
    operands: dict[str, Operand]  # the predictors, `p0` and any bounds
    predictors: tuple[str, ...]
    batch: tuple[int, ...]
    rows: int
    complex_params: tuple[bool, ...]
    free: tuple[bool, ...]  # for each real unknown, whether it can move
    symbolic: bool = True  # whether to try recording
    quiet: bool = False  # the caller has been warned of a slow model already
    fills_gaps: bool = True  # in x, since the model cannot tell; see gaps.py
    first_with_gap: int | None = None
    distrust: Distrust = field(default_factory=dict)
    varying: Varying = frozenset()
    what: str = "the model"  # as messages call the function. The keys of its constants begin so too

    @property
    def may_fuse_on_host(self) -> bool:
        return self.placement.host is not None and not self.distrust

    @property
    def work(self) -> np.dtype:
        return self.operands["p0"].dtype
