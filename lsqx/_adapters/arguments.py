"""Walking the arrays inside a call's arguments, each with the roles of its last axes."""

from collections.abc import Callable, Mapping
from typing import Any

from .._nonlinear.parameters import bounds_as_pair
from .._nonlinear.predictors import is_several

Axes = tuple[str, ...]  # of "row", "param" and "constraint"; the axes before these are the batch
Visit = Callable[[str, Any, Axes], Any]
_SIMPLE: dict[str, Axes] = dict.fromkeys(("y", "b", "sigma", "weights", "where"), ("row",))
_SIMPLE |= dict.fromkeys(("A", "conjugate"), ("row", "param"))


def map_arrays(visit: Visit, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with `visit(name, value, axes)` in place of each array or number."""
    mapped = dict(arguments)
    for name, value in arguments.items():
        if value is None:
            continue
        if name in _SIMPLE:
            mapped[name] = visit(name, value, _SIMPLE[name])
        elif name == "x":
            mapped[name] = (
                tuple(visit(name, part, ("row",)) for part in value)
                if is_several(value)
                else visit(name, value, ("row",))
            )
        elif name == "p0":
            mapped[name] = _per_parameter(visit, name, value)
        elif name == "bounds":
            mapped[name] = tuple(_per_parameter(visit, name, side) for side in bounds_as_pair(value))
        elif name == "constraints" and isinstance(value, tuple | list) and len(value) == 2:
            mapped[name] = (
                visit(name, value[0], ("constraint", "param")),
                visit(name, value[1], ("constraint",)),
            )
    return mapped


def _per_parameter(visit: Visit, name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: None if entry is None else visit(name, entry, ()) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [None if entry is None else visit(name, entry, ()) for entry in value]
    return None if value is None else visit(name, value, ("param",))


def holds(package: str, value: Any, depth: int = 4) -> bool:
    """Whether `value` is an array of this package, or a small nest that holds one."""
    if isinstance(value, dict | tuple | list) and depth:
        items = list(value.values()) if isinstance(value, dict) else value
        return any(holds(package, item, depth - 1) for item in items[:64])
    return type(value).__module__.partition(".")[0] == package
