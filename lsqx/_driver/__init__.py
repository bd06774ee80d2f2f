"""Running a plan: tiles, threads, pooled stragglers, XLA programs and fused kernels."""

from .batch import solve_batch
from .fused.choice import OFTEN, unfused
from .fused.repeated import Repeated
from .placement import Compile, Placement, Progress, check_compile, find_placement
from .plan import (
    ROUTE,
    ROUTES,
    Always,
    ByName,
    Fusion,
    HostPlan,
    Operand,
    Patched,
    Plan,
    Route,
    Rule,
    Solved,
    Stage,
    Through,
)
from .recent import Recent
from .results import densify
from .sampling import on_host, sample, telling_rows
from .tiles import read, tile_size

__all__ = [
    "OFTEN",
    "ROUTE",
    "ROUTES",
    "Always",
    "ByName",
    "Compile",
    "Fusion",
    "HostPlan",
    "Operand",
    "Patched",
    "Placement",
    "Plan",
    "Progress",
    "Recent",
    "Repeated",
    "Route",
    "Rule",
    "Solved",
    "Stage",
    "Through",
    "check_compile",
    "densify",
    "find_placement",
    "on_host",
    "read",
    "sample",
    "solve_batch",
    "telling_rows",
    "tile_size",
    "unfused",
]
