"""What each array library offers beyond the standard."""

from .band import Band
from .base import Backend
from .devices import on_its_device
from .numpy_backend.operations import NUMPY
from .pytrees import register_pytree
from .registry import (
    backend_named,
    backend_of,
    batch_first,
    batch_last,
    functions_for,
    namespace,
    register_backend,
    require,
)
from .trees import as_tile, named, replace, tree_map
from .types import Array, Device, DType, Foreign, Kernel, Namespace, Nest, Scalar, Tile, Ufunc

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "Band",
    "DType",
    "Device",
    "Foreign",
    "Kernel",
    "Namespace",
    "Nest",
    "Scalar",
    "Tile",
    "Ufunc",
    "as_tile",
    "backend_named",
    "backend_of",
    "batch_first",
    "batch_last",
    "functions_for",
    "named",
    "namespace",
    "on_its_device",
    "register_backend",
    "register_pytree",
    "replace",
    "require",
    "tree_map",
]
