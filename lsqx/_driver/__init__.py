"""Running a plan: tiles, threads, pooled stragglers, XLA programs and fused kernels."""

from .batch import solve_batch
from .fused.choice import unfused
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
from .results import densify
from .sampling import on_host, sample, telling_rows
from .tiles import read, tile_size

__all__ = [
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
