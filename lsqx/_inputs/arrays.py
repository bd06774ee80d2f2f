"""Arrays as people have them, and the precision that they call for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY, Array, DType, Foreign, backend_of
from .._driver import Placement

# What a caller may give for an array: a number, a nest of lists, or a container of any library. `as_array` checks it.
ArrayLike = Any

_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "time spans", "V": "records"}
_REMEDIES = {
    "text": "convert it to numbers first",
    "dates": "subtract a start and divide by a unit, such as np.timedelta64(1, 's')",
    "time spans": "divide by a unit, such as np.timedelta64(1, 's')",
    "records": "pick one field",
}


def as_array(value: ArrayLike, name: str) -> Array:
    """A numeric array of some backend. Large arrays are not copied here: tiles of them are converted later."""
    if backend_of(value) is not NUMPY:
        return value
    if isinstance(value, list | tuple):
        on_device = first_device_array(value)
        if on_device is not None:
            return _stack_on_device(value, on_device, name)
    array = _from_pandas(value) if hasattr(value, "to_numpy") and hasattr(value, "isna") else _from_any(value, name)
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in _KINDS:
        _refuse(name, _KINDS[array.dtype.kind])
    return array


def first_device_array(value: ArrayLike) -> Array | None:
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], int | float) and len(value) > 100:
            return None
        return next((found for item in value if (found := first_device_array(item)) is not None), None)
    return None if backend_of(value) is NUMPY else value


def beside(array: Array, like: Array) -> Array:
    """`array` on the backend and device of `like`."""
    backend = backend_of(like)
    if backend_of(array) is backend:
        return array
    if backend_of(array) is not NUMPY:
        raise TypeError(f"the arguments mix {backend.name} and {backend_of(array).name} arrays; move them to one")
    device = backend.device_of(like)
    return backend.from_host(NUMPY.cast(array, like_kind(backend.widest_float(device), array)), device)


def _stack_on_device(items: ArrayLike, like: Array, name: str) -> Array:
    backend = backend_of(like)
    arrays = [beside(as_array(item, name), like) for item in items]
    dtype = np.result_type(*map(dtype_of, arrays))
    return backend.xp.stack([backend.cast(array, dtype) for array in arrays])


def _refuse(name: str, what: str) -> None:
    raise TypeError(f"{name} holds {what}, but numbers were expected; {_REMEDIES[what]}")


def _from_any(value: ArrayLike, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return value
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray(), or rows to NormalEquations.add(columns=)")
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
            return np.ma.stack([np.ma.asarray(item) for item in value])
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows differ in length. Pad them with NaN to one length") from error


def _from_pandas(table: Foreign) -> np.ndarray:
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes) or any(dtype.kind not in "biuf" for dtype in dtypes):
        return table.to_numpy()
    if all(dtype.kind == "b" for dtype in dtypes):
        return table.to_numpy(dtype=bool, na_value=False)
    narrow = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return table.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    numbers = []
    for item in array.ravel().tolist():
        if isinstance(item, str | bytes):
            _refuse(name, "text")
        if hasattr(item, "year") or hasattr(item, "total_seconds"):
            _refuse(name, "dates" if hasattr(item, "year") else "time spans")
        if np.ndim(item) > 0:
            raise ValueError(f"{name} is ragged: its entries are sequences. Pad them with NaN to one length")
        if (item is None and array.ndim > 0) or type(item).__name__ == "NAType":
            item = np.nan
        try:
            numbers.append(item if isinstance(item, complex) else float(item))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers, not {type(item).__name__}") from None
    return np.array(numbers).reshape(array.shape)


def dtype_of(array: Array) -> np.dtype:
    return backend_of(array).numpy_dtype(array.dtype)


def is_complex(array: Array) -> bool:
    return dtype_of(array).kind == "c"


def like_kind(real: np.dtype, array: Array) -> np.dtype:
    """`real`, or its complex counterpart if `array` is complex."""
    return np.result_type(real, np.complex64) if is_complex(array) else real


def as_real(value: ArrayLike, name: str) -> Array:
    array = as_array(value, name)
    if is_complex(array):
        raise TypeError(f"{name} must be real, but it is {dtype_of(array)}")
    return array


def own_precision(array: Array) -> np.dtype | None:
    """The real floating type that an array came in, or None for integers."""
    dtype = dtype_of(array)
    if dtype.name == "bfloat16":
        return np.dtype("float16")
    return np.dtype(f"f{min(np.finfo(dtype).dtype.itemsize, 8)}") if dtype.kind in "fc" else None


class Precision(NamedTuple):
    work: np.dtype
    result: np.dtype


def working_dtype(dtype: DType, widest: np.dtype) -> np.dtype:
    if dtype is None:
        return widest
    try:
        chosen = np.dtype(dtype).name
    except TypeError:
        chosen = str(dtype).rpartition(".")[2]  # the dtypes of other libraries print their names
    chosen = {"complex64": "float32", "complex128": "float64"}.get(chosen, chosen)
    if chosen not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
    if np.dtype(chosen).itemsize > widest.itemsize:
        raise ValueError("dtype is float64, which this device lacks (on JAX, turn on jax_enable_x64)")
    return np.dtype(chosen)


def choose_precision(placement: Placement, dtype: DType, observed: Array, others: Iterable[Array]) -> Precision:
    widest = placement.widest_float
    work = working_dtype(dtype, widest)
    given = [own_precision(observed) or work, *filter(None, map(own_precision, others))]
    return Precision(work, min(np.result_type(np.float32, *given), widest, key=lambda d: d.itemsize))


def broadcast_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch that these batch shapes, each under its argument's name, broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch shapes do not broadcast: {listed}. Observations lie on the last axis, and the axes "
            "before it are the batch"
        ) from None


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_number(name: str, value: object, positive: bool = False) -> Array:
    """A real scalar that is at least zero. One that is being traced is taken on trust."""
    array = as_real(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but it has shape {tuple(array.shape)}")
    backend = backend_of(array)
    if not backend.is_traced(array):
        number = float(backend.to_host(array))
        if not (0 < number < np.inf or (number == 0 and not positive)):
            raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, not {number}")
    return array
