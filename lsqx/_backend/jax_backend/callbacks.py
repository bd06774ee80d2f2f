"""Calling a ufunc that JAX lacks. Numbers travel as 32-bit words, since x64 may be off in the callback's thread."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..types import Array, Ufunc


def call_on_host(ufunc: Ufunc, arrays: Sequence[Array], dtype: np.dtype) -> Array:
    """The arrays have one shape. Its derivative is NaN: the words have none, which JAX would take for zero."""
    function = jax.custom_jvp(partial(_called, ufunc, dtype))
    function.defjvp(lambda given, tangents: (function(*given), jnp.asarray(jnp.nan * sum(tangents), dtype)))
    return function(*arrays)


def _called(ufunc: Ufunc, dtype: np.dtype, *arrays: Array) -> Array:
    shape, real = arrays[0].shape, np.finfo(dtype).dtype
    call = partial(_on_host, ufunc, [array.dtype for array in arrays], dtype)
    expected = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32)
    words = jax.pure_callback(call, expected, *map(_as_words, arrays), vmap_method="broadcast_all")
    parts = lax.bitcast_convert_type(words.reshape(*shape, -1, 2) if real.itemsize == 8 else words, real)
    return lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]


def _as_words(array: Array) -> Array:
    parts = jnp.stack([array.real, array.imag] if array.dtype.kind == "c" else [array], axis=-1)
    return lax.bitcast_convert_type(parts, np.uint32).reshape(*array.shape, -1)


def _on_host(ufunc: Ufunc, given: Sequence[np.dtype], dtype: np.dtype, *words: Array) -> np.ndarray:
    with np.errstate(all="ignore"):
        result = ufunc(*(np.ascontiguousarray(array).view(own)[..., 0] for array, own in zip(words, given)))
    return np.ascontiguousarray(result[..., None], dtype).view(np.uint32)
