"""From an array, or a name, to its backend. Optional libraries are imported when first met."""

import importlib
import sys
from types import ModuleType

import array_api_compat
import numpy as np

from .base import Backend
from .numpy_backend.operations import NUMPY
from .types import Array, Namespace

_by_type: dict[type, Backend] = {np.ndarray: NUMPY}
_by_namespace: dict[ModuleType, Backend] = {}


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f"pip install 'lsqx[{extra}]' (from a clone: pip install '.[{extra}]')"
        ) from error


def backend_named(name: str) -> Backend:
    if name == "numpy":
        return NUMPY
    if name == "jax":
        require("jax", "jax")
        from .jax_backend.operations import JAX

        return JAX
    if name == "cupy":
        require("cupy", "cuda13")
        from .cupy_backend import CUPY

        return CUPY
    remedy = ". PyTorch is not a backend of lsqx yet; plain CPU tensors are read as NumPy's" * ("torch" in str(name))
    raise ValueError(f"backend must be 'numpy', 'jax' or 'cupy', not {name!r}{remedy}")


def backend_of(array: Array) -> Backend:
    """The backend of an array. Anything that is not a device array belongs to NumPy."""
    backend = _by_type.get(type(array))
    if backend is None:
        backend = _by_type[type(array)] = _identify(array)
    return backend


def register_backend(array_type: type, backend: Backend) -> None:
    _by_type[array_type] = backend


def namespace(array: Array) -> Namespace:
    return (_by_type.get(type(array)) or backend_of(array)).xp


def functions_for(value: Array) -> Namespace:
    """The namespace for a value inside a model, which may be a number, an array, or a stand-in for one."""
    return value.__array_namespace__() if hasattr(value, "__array_namespace__") else namespace(value)


def _identify(array: Array) -> Backend:
    if isinstance(array, np.ndarray | np.generic | type):
        return NUMPY
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(array, jax.Array | jax.core.Tracer):
        return backend_named("jax")
    if array_api_compat.is_cupy_array(array):
        return backend_named("cupy")
    if not hasattr(array, "__array_namespace__"):
        return NUMPY
    xp = array.__array_namespace__()
    return NUMPY if xp is np else _by_namespace.setdefault(xp, Backend(xp))


def batch_last(array: Array) -> Array:
    if array.ndim < 3 and type(array) is np.ndarray:
        return array.T
    return backend_of(array).xp.permute_dims(array, (*range(1, array.ndim), 0))


def batch_first(array: Array) -> Array:
    if array.ndim < 3 and type(array) is np.ndarray:
        return array.T
    return backend_of(array).xp.permute_dims(array, (array.ndim - 1, *range(array.ndim - 1)))
