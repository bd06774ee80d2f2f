"""Lets a function written with `numpy` or `scipy.special` be traced, by sending its calls to JAX."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backend import Array, Nest
from ..._backend.jax_backend.special import counterpart


@jax.tree_util.register_pytree_node_class
class Routed:
    """A JAX array that answers NumPy's dispatch protocols."""

    def __init__(self, value: Array, view: "tuple[Routed, Array] | None" = None) -> None:
        """A `view` is of another array, under a key. A write to either shows in both."""
        self._own, self._view = value, view

    @property
    def _value(self) -> Array:
        return self._own if self._view is None else self._view[0]._value[self._view[1]]

    def _become(self, value: Array) -> "Routed":
        old = self._value
        value = jnp.broadcast_to(value, old.shape).astype(old.dtype)
        if self._view is None:
            self._own = value
        else:
            self._view[0][self._view[1]] = value
        return self

    def __getitem__(self, key: Array) -> "Routed":
        found, items = self._value[unwrap(key)], key if isinstance(key, tuple) else (key,)
        is_view = found.ndim and all(isinstance(item, int | slice | None) or item is ... for item in items)
        return Routed(None, (self, key)) if is_view else Routed(found)

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self._value,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array]) -> Array:
        # A JAX function that receives one then works on the plain array.
        return leaves[0]

    def __jax_array__(self) -> jax.Array:
        return self._value

    def __array__(self, *args: Array, **options: object) -> np.ndarray:
        return np.asarray(self._value)

    def __array_namespace__(self, **options: object) -> Array:
        return _Namespace()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Array, **options: Any) -> Array:
        name = ufunc.__name__
        function = getattr(jnp, name, None) or counterpart(name)
        if function is None:
            raise TypeError(f"JAX has no function like {name}")
        (out,) = options.pop("out", (None,))
        if out is not None and not isinstance(out, Routed):
            raise TypeError(f"JAX cannot write the result of {name} to a NumPy array, as out= and += ask")
        result = _call(function if method == "__call__" else getattr(function, method), *inputs, **options)
        return result if out is None else out._become(unwrap(result))

    def __array_function__(
        self, function: Callable[..., Array], types: object, args: Any, options: dict[str, object]
    ) -> Array:
        owner = jnp
        for part in function.__module__.split(".")[1:]:
            owner = getattr(owner, part, owner)
        if not hasattr(owner, function.__name__) or "scimath" in function.__module__:
            raise TypeError(f"JAX has no function like {function.__module__}.{function.__name__}")
        return _call(getattr(owner, function.__name__), *args, **options)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._value, name)
        return (lambda *args, **options: _call(attribute, *args, **options)) if callable(attribute) else wrap(attribute)

    def __iter__(self) -> Iterator["Routed"]:
        return map(wrap, self._value)

    def __setitem__(self, index: Array, values: Array) -> None:
        index, values = unwrap((index, values))
        is_mask = isinstance(index, jax.Array) and index.dtype == bool
        self._become(jnp.where(index, values, self._value) if is_mask else self._value.at[index].set(values))


class _Namespace:
    def __getattr__(self, name: str) -> Array:
        attribute = getattr(jnp, name)
        if callable(attribute) and not isinstance(attribute, type):
            return lambda *args, **options: _call(attribute, *args, **options)
        return attribute


def wrap(tree: Nest) -> Array:
    return jax.tree.map(lambda leaf: Routed(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def unwrap(tree: Nest) -> Array:
    def plain(leaf: Array) -> Array:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return jnp.asarray(unwrap(leaf.tolist()))
        return leaf

    return jax.tree.map(plain, tree)


def _call(function: Callable[..., Array], *args: Array, **options: object) -> Array:
    args = tuple(jnp.asarray(a) if _is_number_list(a, function) else a for a in unwrap(args))
    return wrap(function(*args, **unwrap(options)))


def _is_number_list(argument: object, function: Callable[..., Array]) -> bool:
    """NumPy takes a list wherever it takes an array; JAX does not."""
    takes_sequences = getattr(function, "__name__", "") in ("piecewise", "select", "stack", "concatenate")
    return isinstance(argument, list) and not takes_sequences and len({np.shape(a) for a in argument}) == 1


def _forward(name: str) -> Callable[..., Array]:
    def method(self: Routed, *others: Array) -> Array:
        return wrap(getattr(self._value, name)(*unwrap(others)))

    return method


def _in_place(name: str) -> Callable[..., Array]:
    """A number is never changed, only replaced."""

    def method(self: Routed, other: Array) -> Array:
        result = getattr(self._value, name)(unwrap(other))
        is_like = self._value.ndim and (result.shape, result.dtype.kind) == (self._value.shape, self._value.dtype.kind)
        return self._become(result) if is_like else wrap(result)

    return method


_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"]
_OTHER = [
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "neg",
    "pos",
    "abs",
    "invert",
    "len",
    "bool",
    "float",
    "int",
    "complex",
    "index",
]
for _name in _BINARY + [f"r{name}" for name in _BINARY] + _OTHER:
    setattr(Routed, f"__{_name}__", _forward(f"__{_name}__"))
for _name in _BINARY:
    setattr(Routed, f"__i{_name}__", _in_place(f"__{_name}__"))
Routed.__hash__ = object.__hash__  # type: ignore[method-assign]
