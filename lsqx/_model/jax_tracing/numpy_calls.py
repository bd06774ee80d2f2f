"""NumPy's functions on the values that JAX traces, for a model that mixes the two libraries or that has no record."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backend import Array, Nest
from ..._backend.jax_backend.special import counterpart
from ..._inputs.calls import Model
from ..._record.stand_ins.array import StandIn
from ..._record.symbols import Delegate, ModelGraph

# A function of JAX's that is given a stand-in then works on what it holds.
jax.tree_util.register_pytree_node(StandIn, lambda own: ((own.__jax_array__(),), None), lambda _, leaves: leaves[0])


def on_stand_ins(function: Model, *arguments: Nest) -> Nest:
    """The function's result, with each traced array given to it in a stand-in, which NumPy's functions accept."""
    graph = ModelGraph("", 0.0, lambda ufunc: True)
    graph.delegate = Delegate(_call, _assigned)
    return _plain(function(*jax.tree.map(lambda a: StandIn(graph, a) if isinstance(a, jax.Array) else a, arguments)))


def _plain(tree: Nest) -> Nest:
    def leaf(value: Any) -> Any:
        is_of_objects = isinstance(value, np.ndarray) and value.dtype == object
        return jnp.asarray(_plain(value.tolist())) if is_of_objects else value

    return jax.tree.map(leaf, tree)


def _counterpart(function: Any) -> Callable[..., Array]:
    name, owner, found = function.__name__, getattr(function, "__self__", None), None
    if isinstance(function, np.ufunc):
        found = getattr(jnp, name, None) or counterpart(name)
    elif isinstance(owner, np.ufunc):
        found = getattr(_counterpart(owner), name, None)
    elif function.__module__.startswith("numpy"):
        found = getattr(getattr(jnp, [*function.__module__.split("."), ""][1], jnp), name, None)
    else:
        return function  # it calls a method, which JAX's arrays have too
    if found is None:
        raise TypeError(f"JAX has no function like {name}")
    return found


def _call(function: Any, *args: Any, **options: Any) -> Array:
    """NumPy takes a list wherever it takes an array; JAX does not."""
    takes_lists = function.__name__ in ("piecewise", "select", "stack", "concatenate")

    def is_array(argument: object) -> bool:
        return isinstance(argument, list) and not takes_lists and len({np.shape(a) for a in argument}) == 1

    return _counterpart(function)(*(jnp.asarray(a) if is_array(a) else a for a in _plain(args)), **_plain(options))


def _assigned(target: Array, key: Any, values: Any) -> Array:
    values = jnp.asarray(values)
    if jnp.iscomplexobj(values) and not jnp.iscomplexobj(target):
        raise TypeError("complex values cannot be written into a real array")
    is_mask, values = isinstance(key, jax.Array) and key.dtype == bool, values.astype(target.dtype)
    return jnp.where(key, values, target) if is_mask else target.at[key].set(values)
