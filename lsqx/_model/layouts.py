"""How the parameters of `least_squares` lie in a vector: as one array, or as a JAX pytree."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .._backend import Array, Foreign, Nest, backend_of, require
from .._inputs.limits import check_unknown_count
from .._stored import stored_as


@stored_as("ArrayLayout")
@dataclass(frozen=True)
class ArrayLayout:
    """The parameters as one array of any shape."""

    shape: tuple[int, ...]

    def unflatten(self, values: Array) -> Array:
        shaped = backend_of(values).xp.reshape(values, (*values.shape[:-1], *self.shape))
        return shaped[()] if isinstance(shaped, np.ndarray) and shaped.ndim == 0 else shaped


def _jax() -> ModuleType:
    """A pickle may name `TreeLayout`, so this module loads without JAX."""
    return require("jax", "jax")


def _as_leaf_if_numbers(tree: Nest) -> Nest:
    """A list of Python numbers is a vector, as it is on the other backends."""
    is_vector = isinstance(tree, list) and all(isinstance(item, int | float | complex) for item in tree)
    return np.array(tree) if is_vector else tree


@stored_as("TreeLayout")
@dataclass(frozen=True)
class TreeLayout:
    """How a pytree of parameters lies in a vector."""

    structure: Foreign
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    complex_params: tuple[bool, ...]

    @staticmethod
    def of(tree: Nest) -> "TreeLayout":
        paths, structure = _jax().tree.flatten_with_path(_as_leaf_if_numbers(tree))
        check_unknown_count(sum(int(np.prod(np.shape(leaf))) for _, leaf in paths))
        names, flags = [], []
        for path, leaf in paths:
            stem = _jax().tree_util.keystr(path, simple=True, separator=".")
            for index in np.ndindex(np.shape(leaf)):
                names.append(f"{stem}{list(index) or ''}" if stem else f"p{'_'.join(map(str, index)) or 0}")
                flags.append(bool(_jax().numpy.iscomplexobj(leaf)))
        return TreeLayout(structure, tuple(np.shape(leaf) for _, leaf in paths), tuple(names), tuple(flags))

    def flatten(self, tree: Nest, absent: float = np.nan) -> Array:
        """A vector from a tree like the parameters, or a prefix of one, in which None stands for `absent`."""
        template = _jax().tree.unflatten(self.structure, range(len(self.shapes)))
        tree = _as_leaf_if_numbers(tree) if not isinstance(template, list | tuple) else tree
        if isinstance(tree, dict) and isinstance(template, dict):
            tree = dict.fromkeys(template) | tree
        elif isinstance(tree, list | tuple) and type(template) in (list, tuple):
            tree = type(template)(tree)
        parts: list[Array] = [None] * len(self.shapes)

        def spread(value: Nest, subtree: Nest) -> None:
            for i in _jax().tree.leaves(subtree):
                xp = _jax().numpy if isinstance(value, _jax().Array) else np
                parts[i] = xp.broadcast_to(absent if value is None else value, self.shapes[i]).ravel()

        _jax().tree.map(spread, tree, template, is_leaf=lambda node: node is None)
        return (_jax().numpy if any(isinstance(part, _jax().Array) for part in parts) else np).concatenate(parts)

    def under(self, item: str | int) -> list[str | int]:
        """The names of all the parameters in the subtree that `item` names, or else `item` itself."""
        return [name for name in self.names if name == item or name.startswith((f"{item}.", f"{item}["))] or [item]

    def unflatten(self, values: Array) -> Nest:
        """From (..., parameters)."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaf = values[..., start : start + int(np.prod(shape))].reshape(values.shape[:-1] + shape)
            leaves.append(leaf if not leaf.size or self.complex_params[start] else leaf.real)
            start += int(np.prod(shape))
        return _jax().tree.unflatten(self.structure, leaves)

    def from_real(self, vector: Array) -> Nest:
        flags = np.array(self.complex_params)
        first = np.cumsum(1 + flags) - 1 - flags
        return self.unflatten(
            _jax().lax.complex(vector[first], vector[first + flags] * flags) if flags.any() else vector
        )

    def as_jacobian(self, result: Nest) -> Array:
        """(m, n), from that or from a tree like the parameters whose leaves lead with m."""
        if hasattr(result, "shape") or _jax().tree.structure(result) != self.structure:
            return _jax().numpy.asarray(result).reshape(-1, len(self.names))
        return _jax().numpy.concatenate([leaf.reshape(len(leaf), -1) for leaf in _jax().tree.leaves(result)], axis=1)
