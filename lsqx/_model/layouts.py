"""How the parameters of `least_squares` lie in a vector: as one array, or as a JAX pytree."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .._backend import Array, Foreign, Nest, backend_of, require
from .._stored import stored_as


@stored_as("ArrayLayout")
@dataclass(frozen=True)
class ArrayLayout:
    """The parameters as one array of any shape."""

    shape: tuple[int, ...]

    def unflatten(self, values: Array, arrays: Sequence[Array] = ()) -> Array:
        shaped = backend_of(values).xp.reshape(values, (*values.shape[:-1], *self.shape))
        return shaped[()] if isinstance(shaped, np.ndarray) and shaped.ndim == 0 else shaped


def _jax() -> ModuleType:
    """A pickle may name `TreeLayout`, so this module loads without JAX."""
    return require("jax", "jax")


def _as_leaf_if_numbers(tree: Nest) -> Nest:
    """A list of Python numbers is a vector, as it is on the other backends."""
    is_vector = isinstance(tree, list) and all(isinstance(item, int | float | complex) for item in tree)
    return np.array(tree) if is_vector else tree


def _kind(leaf: object) -> str:
    """NumPy's letter for its type, or nothing if it is not made of numbers."""
    if isinstance(leaf, int | float | complex):
        return "f" if isinstance(leaf, float | complex) else "b" if isinstance(leaf, bool) else "i"
    dtype = getattr(leaf, "dtype", None) if hasattr(leaf, "shape") else None
    if dtype is None or _jax().dtypes.issubdtype(dtype, _jax().dtypes.extended):
        return ""
    return "f" if _jax().numpy.issubdtype(dtype, np.inexact) else dtype.kind if dtype.kind in "biu" else ""


def _stem(path: Nest) -> str:
    return str(_jax().tree_util.keystr(path, simple=True, separator="."))


def _is_integer_field(path: Nest, leaf: object) -> bool:
    return _kind(leaf) in ("i", "u") and any(isinstance(key, _jax().tree_util.GetAttrKey) for key in path)


def integer_fields(tree: Nest) -> list[str]:
    """The names of the leaves that may be starts or settings: integers among an object's fields, beside floats."""
    paths = _jax().tree.leaves_with_path(tree)
    kinds = {_kind(leaf) for _, leaf in paths}
    return [_stem(path) for path, leaf in paths if _is_integer_field(path, leaf)] if "f" in kinds else []


def has_settings(tree: Nest) -> bool:
    """Whether some leaf is not made of numbers."""
    return not all(map(_kind, _jax().tree.leaves(tree)))


def is_object_tree(value: object) -> bool:
    """Whether it is an object that JAX can take apart, as it can Equinox's modules."""
    has_jax = hasattr(sys.modules.get("jax"), "tree_util")
    return has_jax and not isinstance(value, list | tuple | None) and not _jax().tree_util.all_leaves([value])


def is_tree_of_flags(tree: Nest) -> bool:
    """Its leaves in the places of a module's settings may be anything."""
    kinds = {_kind(leaf) for leaf in _jax().tree.leaves(tree)}
    return kinds == {"b"} or ("b" in kinds and is_object_tree(tree))


def flags_on_host(tree: Nest) -> Nest:
    return _jax().tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, _jax().Array) else leaf, tree)


@stored_as("TreeLayout")
@dataclass(frozen=True)
class TreeLayout:
    """How a pytree of parameters lies in a vector. Its other leaves are kept as they are."""

    structure: Foreign
    shapes: tuple[tuple[int, ...], ...]  # of the leaves that are parameters
    names: tuple[str, ...]
    complex_params: tuple[bool, ...]
    # The other leaves, each with its place. None stands for an array, which JAX may be tracing, so it is kept apart.
    kept: tuple[tuple[int, object], ...] = ()

    @staticmethod
    def of(tree: Nest, settings: Sequence[str], check_count: Callable[[int], None]) -> "TreeLayout":
        """Functions, strings, booleans and random keys are not parameters, nor the leaves that are named `settings`."""
        every, structure = _jax().tree.flatten_with_path(_as_leaf_if_numbers(tree))
        is_kept = [_kind(leaf) in ("", "b") or _stem(path) in settings for path, leaf in every]
        paths = [pair for pair, flag in zip(every, is_kept) if not flag]
        check_count(sum(int(np.prod(np.shape(leaf))) for _, leaf in paths))  # before each is given a name
        names, flags = [], []
        for path, leaf in paths:
            stem, is_complex = _stem(path), bool(_jax().numpy.iscomplexobj(leaf))
            for index in np.ndindex(np.shape(leaf)):
                names.append(f"{stem}{list(index) or ''}" if stem else f"p{'_'.join(map(str, index)) or 0}")
                flags.append(is_complex)
        arrays = np.ndarray | _jax().Array
        kept = [(i, None if isinstance(leaf, arrays) else leaf) for i, (_, leaf) in enumerate(every) if is_kept[i]]
        return TreeLayout(
            structure, tuple(np.shape(leaf) for _, leaf in paths), tuple(names), tuple(flags), tuple(kept)
        )

    def kept_arrays(self, tree: Nest) -> list[Array]:
        leaves = _jax().tree.leaves(_as_leaf_if_numbers(tree))
        return [leaves[place] for place, leaf in self.kept if leaf is None]

    def flatten(self, tree: Nest, absent: float = np.nan, what: str = "p0") -> Array:
        """A vector from a tree like the parameters, a prefix of one, or a dict by name. None stands for `absent`."""
        places = [place for place in range(self.structure.num_leaves) if place not in dict(self.kept)]
        template = _jax().tree.unflatten(self.structure, range(self.structure.num_leaves))
        given: dict[int, Array] = {}

        def spread(value: Nest, subtree: Nest) -> None:
            if isinstance(value, dict):
                for name, own in value.items():
                    spread(own, self._named(subtree, name, what))
                return
            value = _as_leaf_if_numbers(value) if not isinstance(subtree, list | tuple) else value
            if value is None or _jax().tree_util.all_leaves([value]):
                given.update(dict.fromkeys(_jax().tree.leaves(subtree), value))
                return
            is_sequence = isinstance(value, list | tuple) and type(subtree) in (list, tuple)
            value = type(subtree)(value) if is_sequence else value
            _jax().tree.map(spread, value, subtree, is_leaf=lambda node: node is not value)

        def part(value: Array, shape: tuple[int, ...]) -> Array:
            xp = _jax().numpy if isinstance(value, _jax().Array) else np
            return xp.broadcast_to(absent if value is None else value, shape).ravel()

        spread(tree, template)
        parts = [part(given.get(place), shape) for place, shape in zip(places, self.shapes)]
        return (_jax().numpy if any(isinstance(own, _jax().Array) for own in parts) else np).concatenate(parts)

    def _named(self, tree: Nest, name: object, what: str) -> Nest:
        """The subtree under a key or a field, or under several that are joined by dots."""
        children = _jax().tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
        for path, child in children:
            if path and _stem(path) == str(name):
                return child
        for path, child in children:
            if path and str(name).startswith(f"{_stem(path)}."):
                return self._named(child, str(name).removeprefix(f"{_stem(path)}."), what)
        stems = dict.fromkeys(own.partition("[")[0] for own in self.names)
        raise ValueError(f"{what} names {name!r}, but the parameters are {', '.join(stems)}")

    def under(self, item: str | int) -> list[str | int]:
        """The names of all the parameters in the subtree that `item` names, or else `item` itself."""
        return [name for name in self.names if name == item or name.startswith((f"{item}.", f"{item}["))] or [item]

    def unflatten(self, values: Array, arrays: Sequence[Array] = ()) -> Nest:
        """From (..., parameters), and the arrays that were kept."""
        leaves, start, remaining = [], 0, iter(arrays)
        for shape in self.shapes:
            leaf = values[..., start : start + int(np.prod(shape))].reshape(values.shape[:-1] + shape)
            leaves.append(leaf if not leaf.size or self.complex_params[start] else leaf.real)
            start += int(np.prod(shape))
        for place, kept in self.kept:
            leaves.insert(place, next(remaining) if kept is None else kept)
        return _jax().tree.unflatten(self.structure, leaves)

    def from_real(self, vector: Array, arrays: Sequence[Array]) -> Nest:
        flags = np.array(self.complex_params)
        first = np.cumsum(1 + flags) - 1 - flags
        values = _jax().lax.complex(vector[first], vector[first + flags] * flags) if flags.any() else vector
        return self.unflatten(values, arrays)

    def as_jacobian(self, result: Nest) -> Array:
        """(m, n), from that or from a tree like the parameters whose leaves lead with m."""
        if hasattr(result, "shape") or _jax().tree.structure(result) != self.structure:
            return _jax().numpy.asarray(result).reshape(-1, len(self.names))
        leaves = [leaf for place, leaf in enumerate(_jax().tree.leaves(result)) if place not in dict(self.kept)]
        return _jax().numpy.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
