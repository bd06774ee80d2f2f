"""The only layer that knows an array library by name."""

from .base import Backend
from .driver import solve_batch
from .numpy_backend import NUMPY
from .plan import Kernel, Operand, Patched, Plan, Rule, Stage, Through, Tile
from .pytrees import jax_arrays_in, register_pytree, tracers_in
from .registry import backend_named, backend_of, functions_for, namespace, require
from .site import Progress, Site, find_site
from .tiles import batch_first, batch_last, densify, read
from .trees import Array, DType, tree_map

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "DType",
    "Kernel",
    "Operand",
    "Patched",
    "Plan",
    "Progress",
    "Rule",
    "Site",
    "Stage",
    "Through",
    "Tile",
    "backend_named",
    "backend_of",
    "batch_first",
    "batch_last",
    "densify",
    "find_site",
    "functions_for",
    "jax_arrays_in",
    "namespace",
    "read",
    "register_pytree",
    "require",
    "solve_batch",
    "tracers_in",
    "tree_map",
]
