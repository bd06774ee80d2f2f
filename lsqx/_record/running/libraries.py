"""Which code a model's copy runs as it is."""

import sys
import types

import numpy as np

# Given only known values, their functions are simply called. Any other code might reach a parameter by its own state.
_NUMERICAL = {"numpy", "scipy", "cupy", "cupyx", "jax", "jaxlib", "numba", "pandas", "xarray", "mpmath", "lsqx"}
# These only hand their arguments on, so they can be given stand-ins and shadows.
_NEUTRAL = {"builtins", "operator", "_operator", "itertools", "functools", "_functools", "collections", "copy"}
_NEUTRAL |= {"abc", "contextlib", "dataclasses", "typing", "types"}


def module_of(value: object) -> str:
    """The name of the module that defines it, or its class."""
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.FunctionType):
        return str(value.__globals__.get("__name__"))  # a decorator's wrapper bears the name of what it wraps
    if isinstance(value, types.BuiltinFunctionType | types.MethodWrapperType) and not getattr(value, "__module__", ""):
        return module_of(value.__self__)
    if isinstance(value, types.MethodDescriptorType | types.WrapperDescriptorType):
        return module_of(value.__objclass__)
    has_own = isinstance(value, type | types.BuiltinFunctionType | type(np.sum))
    return str((value if has_own else type(value)).__module__)


def home_of(value: object) -> str:
    return module_of(value).partition(".")[0]


def is_library(value: object) -> bool:
    return home_of(value) in _NUMERICAL or (home_of(value) in sys.stdlib_module_names and home_of(value) != "__main__")


def is_neutral(value: object) -> bool:
    if isinstance(value, type) and (issubclass(value, BaseException) or value is np.ndarray):
        return True
    is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | types.WrapperDescriptorType)
    return home_of(value) in _NEUTRAL and (is_code or hasattr(value, "__next__") or type(value) is object)


def is_rebound(value: object) -> bool:
    """Whether it is a function, or a frame, of a model's copy. Only those have globals that are not a plain dict."""
    names = value.f_globals if isinstance(value, types.FrameType) else getattr(value, "__globals__", {})
    return type(names) is not dict
