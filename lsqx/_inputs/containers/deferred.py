"""An array that is read a slab at a time: it lies in a file, or rearranging it would copy it."""

import math
from dataclasses import dataclass

import numpy as np

from ..._backend import Array, Foreign, namespace
from .kinds import attribute

SLAB_ENTRIES = 1 << 22  # of an array, that are held at once: some tens of megabytes, and many tiles


@dataclass(frozen=True)
class Deferred:
    source: Foreign
    order: tuple[int, ...]  # the source's axes, as they are to be
    merged: int = 1  # how many of the last of them become one

    @classmethod
    def of(cls, source: Foreign) -> "Deferred":
        return cls(source, tuple(range(len(source.shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._merged(tuple(int(self.source.shape[axis]) for axis in self.order))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """Of the pieces that a file is stored in, each of which is read whole."""
        chunks = self.source.chunking() if hasattr(self.source, "chunking") else attribute(self.source, "chunks")
        if not isinstance(chunks, tuple | list):
            return (1,) * self.ndim
        return self._merged(tuple(chunks[axis] for axis in self.order))

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """A slice for each of the first axes."""
        chosen = dict(zip(self.order, index))
        part = self.source[tuple(chosen.get(axis, slice(None)) for axis in range(len(self.order)))]
        part = np.asarray(part) if isinstance(part, np.generic) else part
        part = namespace(part).permute_dims(part, self.order)
        return namespace(part).reshape(part, self._merged(tuple(part.shape)))

    def _merged(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[: -self.merged], math.prod(shape[-self.merged :])) if shape else ()
