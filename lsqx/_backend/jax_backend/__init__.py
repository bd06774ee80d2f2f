"""JAX: compiled loops, tiles on the host or in the program, shardings, and derivatives of solutions."""

from .direct import solve_compiled
from .operations import JAX

__all__ = ["JAX", "solve_compiled"]
