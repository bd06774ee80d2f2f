"""JAX: compiled loops, tiles in the program, shardings, and derivatives of solutions."""

from .operations import JAX

__all__ = ["JAX"]
