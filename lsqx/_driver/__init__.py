"""Running a plan: tiles, threads, pooled stragglers, XLA programs and fused kernels."""

from .batch import Solved, solve_batch
from .fusing import unfused

__all__ = ["Solved", "solve_batch", "unfused"]
