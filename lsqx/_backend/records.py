"""A quicker `dataclasses.replace`. A small call makes dozens of such copies."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataclasses import replace
else:

    def replace(record: Any, /, **changes: Any) -> Any:
        """For a class with no slots, no `__post_init__` and nothing cached."""
        other = object.__new__(type(record))
        vars(other).update(vars(record), **changes)
        return other


__all__ = ["replace"]
