"""Arrays as people have them, and the precision that they call for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY, Array, DType, Foreign, backend_of
from .._driver import Placement
from .containers.deferred import Deferred
from .containers.kinds import as_nest, is_bare, is_bare_array, is_dask, is_file
from .containers.masks import unwrapped
from .containers.quantities import stripped
from .containers.tensors import from_tensor, is_tensor

# What a caller may give for an array: a number, a nest of lists, or a container of any library. `as_array` checks it.
ArrayLike = Any

_MOST_OF_SPACING, _MOST_OF_SPAN = 0.05, 1e-4  # rounding that exceeds both these shares of x distorts a curve
_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "time spans", "V": "records"}
_REMEDIES = {
    "text": "convert it to numbers first",
    "dates": "subtract a start and divide by a unit, such as np.timedelta64(1, 's')",
    "time spans": "divide by a unit, such as np.timedelta64(1, 's')",
    "records": "pick one field",
}


def as_array(value: ArrayLike, name: str) -> Array:
    """A numeric array of some backend. Large arrays are not copied here: tiles of them are converted later."""
    if is_bare_array(value) or backend_of(value) is not NUMPY:
        return value
    if type(value) is float or type(value) is np.float64:
        return np.array(value)
    if isinstance(value, list | tuple):
        on_device = first_device_array(value)
        if on_device is not None:
            return _stack_on_device(value, on_device, name)
    value = unwrapped(value)
    if backend_of(value) is not NUMPY:
        return value
    nest = as_nest(value)
    if nest is not None and (not is_bare(nest) or (nest is not value and nest and np.ndim(nest[0]))):
        return _from_parts(nest, name)
    array = _from_pandas(value) if hasattr(value, "to_numpy") and hasattr(value, "isna") else _from_any(value, name)
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in _KINDS:
        _refuse(name, _KINDS[array.dtype.kind])
    return array


def as_unread(value: ArrayLike, name: str) -> Array:
    """The same, except that an array in a file or in Dask stays there."""
    if isinstance(value, Deferred) or is_dask(value):
        return value
    return Deferred.of(value) if is_file(value) and value.shape else as_array(value, name)


def shape_of(value: ArrayLike, name: str) -> tuple[int, ...]:
    if is_bare_array(value):
        return value.shape
    return tuple(value.shape if hasattr(value, "shape") and as_nest(value) is None else as_array(value, name).shape)


def to_numpy(array: Array) -> np.ndarray:
    """On the host, with any mask."""
    return array if backend_of(array) is NUMPY else backend_of(array).to_host(array)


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


def output_beside(array: np.ndarray, precision: np.dtype, like: Array) -> Array:
    """A result that was found on the host. Unlike an argument, a count or a flag keeps its type."""
    if array.dtype.kind == "f":
        return beside(array.astype(precision, copy=False), like)
    return backend_of(like).from_host(array, backend_of(like).device_of(like))


def _stack_on_device(items: ArrayLike, like: Array, name: str) -> Array:
    backend = backend_of(like)
    arrays = [beside(as_array(item, name), like) for item in items]
    dtype = np.result_type(*map(dtype_of, arrays))
    return backend.xp.stack([backend.cast(array, dtype) for array in arrays])


def _refuse(name: str, what: str) -> None:
    raise TypeError(f"{name} holds {what}, but numbers were expected; {_REMEDIES[what]}")


def _ragged(name: str) -> ValueError:
    return ValueError(f"{name} is ragged: its rows differ in length")


def _from_any(value: ArrayLike, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return value
    if is_tensor(value):
        return from_tensor(value, name)
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix, which only lstsq takes, as A; pass {name}.toarray()")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise _ragged(name) from error


def _from_parts(nest: ArrayLike, name: str) -> np.ndarray:
    """Items that may each have a mask or a unit. All are converted to the first unit."""
    parts = [np.asarray(np.nan) if _is_absent(item) else as_array(item, name) for item in stripped(nest, name)]
    if len({part.shape for part in parts}) > 1:
        raise _ragged(name)
    return (np.ma.stack if any(isinstance(part, np.ma.MaskedArray) for part in parts) else np.stack)(parts)


def _is_absent(item: object) -> bool:
    return item is None or type(item).__name__ == "NAType"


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
            raise _ragged(name)
        if _is_absent(item) and array.ndim > 0:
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
    if dtype.char in "fd" and dtype.isnative:
        return dtype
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
    given = [own_precision(observed) or work, *(own_precision(array) or dtype_of(array) for array in others)]
    return Precision(work, min(np.result_type(np.float32, *given), widest, key=lambda d: d.itemsize))


def check_digits(x: Array, name: str, work: np.dtype) -> None:
    """Timestamps, say, lose their differences in float32. The first problem's stand for all."""
    backend, own = backend_of(x), dtype_of(x)
    may_round = own.itemsize >= work.itemsize if own.kind in "iu" else own.kind == "f" and own.itemsize > work.itemsize
    if not may_round or backend.is_traced(x) or 0 in x.shape:
        return
    values = np.ma.compressed(to_numpy(x[(*[0] * (x.ndim - 1), slice(None))]))
    values = values[np.isfinite(values)]
    if len(values) < 2 or np.max(np.abs(values)) > np.finfo(work).max:
        return
    # Python's integers are exact everywhere. On some systems `longdouble` is only float64.
    exact, rounded = values, values.astype(work)
    if own.kind in "iu" and np.max(np.abs(rounded)) * np.finfo(work).eps >= 1:
        exact, rounded = (np.frompyfunc(int, 1, 1)(array) for array in (exact, rounded))
    loss, span = float(np.max(np.abs(rounded - exact))), _span(exact)
    if loss > span * max(_MOST_OF_SPACING / len(values), _MOST_OF_SPAN) > 0:
        raise ValueError(
            f"{name} loses its digits in {work}: values near {values[0]:.3g} that span {span:.3g} move by {loss:.3g}. "
            f"Subtract an origin from {name}" + ", or work in float64" * (work.itemsize < 8)
        )


def _span(values: np.ndarray) -> float:
    low, high = np.min(values), np.max(values)
    return float(high - low if values.dtype.kind == "f" else int(high) - int(low))


def broadcast_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch that these batch shapes, each under its argument's name, broadcast to."""
    if len(own := set(shapes.values()) - {()}) <= 1:
        return own.pop() if own else ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch shapes do not broadcast: {listed}. Observations lie on the last axis, and the axes "
            "before it are the batch; if they lie elsewhere, pass axis= to fit"
        ) from None


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_number(name: str, value: object, positive: bool = False) -> Array:
    """A real scalar that is at least zero. One that is being traced is taken on trust."""
    if type(value) is float and 0 < value < np.inf:
        return np.array(value)
    array = as_real(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but it has shape {tuple(array.shape)}")
    backend = backend_of(array)
    if not backend.is_traced(array):
        number = float(backend.to_host(array))
        if not (0 < number < np.inf or (number == 0 and not positive)):
            raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, not {number}")
    return array
