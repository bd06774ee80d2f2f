"""A curve that XLA is to compile once for each stage, and not once for each place where the solver evaluates it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from ..._backend import Array, Tile
from ..._backend.jax_backend.subroutines import subroutine
from ..._inputs.constraints import Bounds
from ..curve import Curve, Linearised

# Operations, with the Jacobian's. A shorter model compiles as soon when it is copied, and then runs faster.
_LONG = 600


@dataclass(frozen=True)
class Subroutine(Curve):
    """Its values come with the Jacobian even where that is not wanted, which is only in the stage for hard problems."""

    curve: Curve

    def __post_init__(self) -> None:
        vars(self).update(self.curve.facts, is_subroutine=True)

    def reversible(self) -> Curve:
        return self.curve.reversible()

    def unguarded(self) -> Curve:
        return Subroutine(self.curve.unguarded())

    def values(self, params: Array, tile: Tile) -> Array:
        return self.linearise(params, tile, None).values

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        count = max(array.shape[-1] for array in (params, *tile.values()))
        return _linearising(self.curve)(jnp.broadcast_to(params, (len(params), count)), tile)


@functools.lru_cache(maxsize=32)
def _linearising(curve: Curve) -> Callable[[Array, Tile], Linearised]:
    return subroutine(lambda params, tile: curve.linearise(params, tile, None))


def once_if_long(curve: Curve, free: Sequence[bool]) -> Curve:
    """With nothing free, as in a prediction, only its values are wanted."""
    return Subroutine(curve) if any(free) and curve.steps > _LONG else curve
