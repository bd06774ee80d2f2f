"""Nests of arrays (named tuples, tuples, dicts), which loops carry as their state."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from .types import Array, Nest, Tile

Tree = TypeVar("Tree")
Record = TypeVar("Record")

if TYPE_CHECKING:
    from dataclasses import replace as replace
else:

    def replace(record: Any, /, **changes: Any) -> Any:
        """A quicker `dataclasses.replace`, of which a small call makes dozens. The class has no `__post_init__`."""
        other = object.__new__(type(record))
        vars(other).update(vars(record), **changes)
        return other


def tree_map(function: Callable[..., Array], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to corresponding arrays of nests of one structure. None stays None."""
    first: Nest = tree
    rest: Nest = others
    mapped: Nest
    if first is None:
        mapped = None
    elif isinstance(first, dict):
        mapped = {key: tree_map(function, value, *(o[key] for o in rest)) for key, value in first.items()}
    elif isinstance(first, tuple):
        items = [tree_map(function, *group) for group in zip(first, *rest)]
        mapped = type(first)(*items) if hasattr(first, "_fields") else tuple(items)
    else:
        mapped = function(first, *rest)
    return mapped


def named(record: type[Record], tile: Tile, prefix: str = "") -> Record:
    """The arrays that a named tuple has fields for. Those that the tile lacks are None."""
    return record(*(tile.get(prefix + field) for field in record._fields))  # type: ignore[attr-defined]


def as_tile(record: tuple[Array, ...], prefix: str = "") -> Tile:
    """The way back."""
    return {prefix + field: array for field, array in zip(record._fields, record) if array is not None}  # type: ignore[attr-defined]
