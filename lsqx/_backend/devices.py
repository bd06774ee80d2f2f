"""CuPy allocates and launches on the current device, so a call makes its data's device the current one."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .types import Array, Nest

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_its_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function. Its largest CuPy array decides, and those on other devices are copied there."""

    @functools.wraps(function)
    def entered(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        cupy, arrays = sys.modules.get("cupy"), list[Array]()
        if cupy is None or not hasattr(cupy, "ndarray"):
            return function(*args, **options)

        def note(array: Array) -> Array:
            arrays.append(array)
            return array

        _mapped(note, (args, options), cupy.ndarray)
        if not arrays:
            return function(*args, **options)
        with max(reversed(arrays), key=lambda array: array.size).device as device:
            if any(array.device != device for array in arrays):
                args, options = _mapped(cupy.asarray, (args, options), cupy.ndarray)
            return function(*args, **options)

    return entered


def _mapped(function: Callable[[Array], Array], value: Nest, array_type: type) -> Nest:
    if type(value) is dict:
        return {key: _mapped(function, item, array_type) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item, array_type) for item in value)
    return function(value) if isinstance(value, array_type) else value
