"""What the solvers hand to the driver: operands, and the kernels to run on tiles of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._backend import Array, Kernel, Tile
from .._stored import stored_as
from .placement import Placement


class Operand(NamedTuple):
    """An input: any batch axes, then `core` axes that belong to one problem."""

    array: Array
    core: int
    dtype: np.dtype  # what a tile of it is converted to
    expand: bool = False  # give each problem its own copy even if it is shared

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.array.shape[: -self.core or None])

    @property
    def core_shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[self.array.ndim - self.core :])

    @property
    def shared(self) -> bool:
        return math.prod(self.array.shape[: -self.core or None]) == 1


@dataclass(frozen=True)
class ByName:
    """A kernel from a function that names its operands as its arguments."""

    function: Callable[..., Tile]

    def __call__(self, tile: Tile) -> Tile:
        return self.function(**{key: array for key, array in tile.items() if key != "filled"})


@dataclass(frozen=True)
class Stage:
    """One pass. The first sees every problem, a later one those whose `pending` output is `level` or more."""

    kernel: Kernel
    tile: int
    level: int = 1
    carry: tuple[tuple[str, str], ...] = ()  # (operand, the earlier output that replaces it)
    counts: tuple[tuple[str, int], ...] = ()  # integer operands of this stage alone
    group: int = 16  # tiles that one call of a compiled program may work through
    # Rough sizes, which tell whether a fused kernel will repay its building.
    passes: int = 1  # over a problem's Jacobian or design
    factorisations: int = 1  # the length of the kernel's algebra, in cubes of the number of unknowns
    most_passes: int = field(default=0, compare=False)  # of the worst problem, where that is far more
    is_bounded: bool = False  # no problem takes very much longer than a typical one, whatever `max_iter` allows
    pause: int = 0  # steps that all its other work amounts to, where the problems' steps differ enough to refill lanes


@stored_as("Route")
class Route(NamedTuple):
    """How a batch was solved."""

    name: str
    reason: str | None = None  # why a faster route was closed, and the remedy


_ARRAYS = Route("arrays")
# Where the route is chosen after tracing, this output holds its place among these names.
ROUTE, ROUTES = "route", ("xla", "fused", "arrays", "loop")


class Solved(NamedTuple):
    outputs: Tile  # with the batch as leading axes; shared ones lack them, and some are `Patched`
    route: Route


class Fusion(NamedTuple):
    """What it takes to trace a plan's kernels."""

    rows: int
    along_rows: frozenset[str]  # the operands whose first core axis is the observations'
    unknowns: int
    real: np.dtype
    own_rows: frozenset[str] = frozenset()  # the model's arrays, of any length
    model_operations: int = 0  # in one pass over a problem
    model_steps: int = 0  # the length of the model's code


@dataclass(frozen=True)
class Rule:
    """How some outputs vary with the operands, for backends that differentiate.

    `local(solved, anchor, tile)` returns the outputs named in `keys`. Only its derivative with respect to
    `tile` is used, at `tile == anchor`. `tile` also holds the outputs named in `needs`.
    """

    keys: tuple[str, ...]
    local: Callable[[Tile, Tile, Tile], Tile]
    needs: tuple[str, ...] = ()
    first: "Plan | None" = None  # it runs on the operands and `keys`, and its outputs are added to `solved`


@dataclass(frozen=True)
class Through:
    """The `local` of a rule that differentiates straight through a kernel with no iterations."""

    kernel: Kernel

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        return self.kernel(tile)


@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    result_dtype: np.dtype
    prepare: Kernel | None = None  # runs once, on the shared operands, and adds to them
    shared: tuple[str, ...] = ()  # outputs that the first stage finds once for all problems
    rules: tuple[Rule, ...] = ()
    usable: Callable[[Tile], Array] | None = None  # which problems have derivatives
    fusion: Fusion | None = None
    fallback: Route = _ARRAYS  # with a reason, the plan cannot be fused
    has_subroutine: bool = False  # of which XLA is to compile one copy for each stage
    on_host: "HostPlan | None" = None

    def output_dtype(self, dtype: np.dtype) -> np.dtype:
        if dtype.kind == "c":
            return np.result_type(self.result_dtype, np.complex64)
        return self.result_dtype if dtype.kind == "f" else dtype


class HostPlan(NamedTuple):
    """The work of a plan for JAX's arrays, as fused kernels would do it on the host."""

    # From the keys of the operands that differ between problems, which `vmap` may add to. None leaves it to XLA.
    for_own: Callable[[frozenset[str]], Plan | None]
    keys: frozenset[str]  # of the operands that it reads
    placement: Placement


@dataclass(frozen=True)
class Always:
    """The `for_own` of a plan that does not depend on what its problems share."""

    plan: Plan

    def __call__(self, own: frozenset[str]) -> Plan:
        return self.plan


@stored_as("Patched")
class Patched(NamedTuple):
    """An output that is `base` for all problems but a few, so that it need not be stored for each."""

    base: Array
    places: np.ndarray  # positions in the flattened batch
    values: Array
