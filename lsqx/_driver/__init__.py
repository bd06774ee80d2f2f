"""Running a plan: tiles, threads, pooled stragglers, XLA programs and fused kernels."""

from .batch import Solved, solve_batch
from .fused.choice import unfused
from .placement import Compile, Placement, Progress, check_compile, find_placement
from .plan import ByName, Fusion, Operand, Patched, Plan, Route, Rule, Stage, Through
from .results import densify
from .sampling import on_host, sample, telling_rows
from .tiles import read, tile_size

__all__ = [
    "ByName",
    "Compile",
    "Fusion",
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
