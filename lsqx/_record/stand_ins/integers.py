"""Which results NumPy would hold as integers. A record holds them as reals, which differs in only a few operations."""

from typing import Any

from ..symbols import NotRecordable

_CLOSED = """add subtract multiply negative positive absolute abs square power floor_divide remainder maximum minimum
    sign clip where sum prod max min amax amin cumsum diff dot matmul outer"""
_SAME_TYPE = """reshape ravel flatten squeeze expand_dims flip roll repeat tile transpose take copy array asarray real
    stack concatenate"""
_CASTS = ("astype", "array", "asarray")


def is_integer(value: Any) -> bool:
    """Booleans count, since they become integers beside any."""
    if isinstance(value, list | tuple):
        return all(map(is_integer, value))
    return isinstance(value, int | None) or getattr(getattr(value, "dtype", None), "kind", "f") in "biu"


def gives_integers(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """It raises for an operation that reals would get wrong."""
    dtype = options.get("dtype", args[1] if name in _CASTS and args[1:] else None)
    if dtype is not None:
        return "int" in str(dtype)
    if getattr(args[0] if args else None, "is_integer", None) is True and (
        name == "reciprocal" or name.endswith("_like")
    ):
        raise NotRecordable(f"{name} of whole numbers")
    if name in _SAME_TYPE.split():
        return is_integer(args[0])
    return name in _CLOSED.split() and is_integer(args[name == "where" :])
