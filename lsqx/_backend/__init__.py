"""What each array library offers beyond the standard, and the plans that are made for them to run."""

from .base import Backend
from .devices import on_its_device
from .numpy_backend import NUMPY
from .plan import Fusion, Kernel, Operand, Patched, Plan, Route, Rule, Stage, Through, Tile
from .pytrees import jax_arrays_in, register_pytree, tracers_in
from .registry import backend_named, backend_of, functions_for, namespace, register_backend, require
from .site import Compile, Progress, Site, check_compile, find_site
from .tiles import batch_first, batch_last, densify, read
from .trees import Array, DType, tree_map

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "Compile",
    "DType",
    "Fusion",
    "Kernel",
    "Operand",
    "Patched",
    "Plan",
    "Progress",
    "Route",
    "Rule",
    "Site",
    "Stage",
    "Through",
    "Tile",
    "backend_named",
    "backend_of",
    "batch_first",
    "batch_last",
    "check_compile",
    "densify",
    "find_site",
    "functions_for",
    "jax_arrays_in",
    "namespace",
    "on_its_device",
    "read",
    "register_backend",
    "register_pytree",
    "require",
    "tracers_in",
    "tree_map",
]
