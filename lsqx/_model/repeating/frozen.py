"""A model as it was at one time."""

from typing import Any

from ..._backend import Array
from ..._record.running.world import inside
from ..._stored import stored_as
from .freezing import Data, frozen


@stored_as("Frozen")
class Frozen:
    """It is pickled as its original, with the data that that then had."""

    __slots__ = ("__dict__", "__weakref__", "_data", "_original")

    def __init__(self, original: Any, data: Data | None = None, copy: Any = None) -> None:
        if copy is None:
            (copy,), data, _ = frozen([original], data)
        self.__wrapped__, self._original, self._data = copy, original, data

    def __call__(self, *arguments: Array, **named: Array) -> Array:
        return inside(self.__wrapped__)(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name != "guess":
            raise AttributeError(name)
        return self.__wrapped__.guess

    def __reduce__(self) -> tuple[object, ...]:
        return Frozen, (self._original, self._data)
