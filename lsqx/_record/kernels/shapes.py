"""The shapes of traced arrays. Small axes are spelt out, but the observations' axis is stored once."""

from collections.abc import Sequence
from typing import Any

from .kernel_graph import NotTraceable

Shape = tuple[int, ...]


class Rows(int):
    """The length of an axis along the observations.

    Joining arrays makes such an axis of several parts. `spans` tells, for each, whether it has an entry for every
    observation, or is a single entry.
    """

    spans: tuple[bool, ...]
    observations: int

    def __new__(cls, observations: int, spans: tuple[bool, ...] = (True,)) -> "Rows":
        made = super().__new__(cls, sum(observations if span else 1 for span in spans))
        made.observations, made.spans = observations, spans
        return made

    def __floordiv__(self, parts: int) -> "Rows":
        """One of several like parts, such as the real parts of complex observations."""
        return Rows(self.observations, self.spans[: len(self.spans) // parts])


def spans_of(length: int) -> tuple[bool, ...]:
    return length.spans if isinstance(length, Rows) else (False,) * length


def stored(shape: Sequence[int]) -> Shape:
    return tuple([len(length.spans) if isinstance(length, Rows) else length for length in shape])


def joined(lengths: Sequence[int]) -> int:
    along = [length for length in lengths if isinstance(length, Rows)]
    return Rows(along[0].observations, sum(map(spans_of, lengths), ())) if along else sum(lengths)


def checked(shape: Sequence[int]) -> Shape:
    """A kernel has one index for all that is stored once, so two such axes in one array would run in step."""
    if sum(isinstance(length, Rows) and any(length.spans) for length in shape) > 1:
        raise NotTraceable("an array with more than one axis")
    return tuple(shape)


def broadcast(shapes: Sequence[Shape]) -> Shape:
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for axis, length in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = length
            elif length != 1 and (length != result[axis] or spans_of(length) != spans_of(result[axis])):
                raise NotTraceable(f"arrays of shapes {shapes}, which do not broadcast")
    return tuple(result)


def spelt_out(key: Any, ndim: int) -> tuple[Any, ...]:
    """With an item for each axis, and no ellipsis."""
    key = key if isinstance(key, tuple) else (key,)
    unnamed = ndim - sum(item is not None and item is not Ellipsis for item in key)
    place = next((i for i, item in enumerate(key) if item is Ellipsis), len(key))
    return (*key[:place], *[slice(None)] * unnamed, *key[place + 1 :])


def indexed(shape: Shape, key: Any) -> tuple[Shape, tuple[Any, ...]]:
    """The shape of `array[key]`, and the key to its stored entries. Only integers and slices select."""
    lengths, result, items = iter(shape), [], []
    for item in spelt_out(key, len(shape)):
        length = 1 if item is None else next(lengths)
        if isinstance(length, Rows):
            length, item = _leading_rows(length, item)
        elif isinstance(item, slice):
            length = len(range(length)[item])
        elif not isinstance(item, int | None):
            raise NotTraceable("indexing by an array")
        result += [] if isinstance(item, int) else [length]
        items.append(item)
    return tuple(result), (*items, Ellipsis)


def _leading_rows(length: Rows, item: Any) -> tuple[int, slice]:
    if isinstance(item, slice) and item.start is None and item.step is None:
        stop = length if item.stop is None else item.stop
        spans = spans_of(stop)
        if length.spans[: len(spans)] == spans:
            return stop, slice(len(spans))
    raise NotTraceable("a selection among the observations")
