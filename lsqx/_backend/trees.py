"""Nests of arrays (named tuples, tuples, dicts), which loops carry as their state."""

from collections.abc import Callable
from typing import Any, TypeVar

Array = Any  # the array libraries share no base class
DType = Any
Tree = TypeVar("Tree")


def tree_map(function: Callable[..., Array], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to corresponding arrays of nests of one structure. None stays None."""
    first: Any = tree
    rest: Any = others
    mapped: Any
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
