"""One program for a whole batch, laid out so that a batch spread over devices stays where it is."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..numpy_backend import NUMPY
from ..plan import Operand, Plan, Tile
from ..site import Site
from .in_graph import solve_flat
from .operations import JAX


class _Layout(NamedTuple):
    """How the batch axes are spread. A mesh of None means not at all, or in a way that only XLA knows."""

    mesh: Any
    axes: tuple[Any, ...]
    tiled: bool


def solve_in_one_program(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], site: Site) -> Tile:
    arrays = {}
    for key, operand in operands.items():
        array = operand.array if isinstance(operand.array, jax.Array) else NUMPY.cast(operand.array, operand.dtype)
        arrays[key] = array
    signature = tuple((key, o.core, o.dtype, o.array.shape) for key, o in operands.items())
    program = _program(plan, batch, signature, _find_layout(operands, batch))
    with jax.transfer_guard_host_to_device("allow"):
        outputs = program(arrays)
    if site.progress is not None and not site.traced:
        jax.block_until_ready(outputs)
        site.progress(math.prod(batch), math.prod(batch))
    return outputs


def known_sharding(array: Any) -> NamedSharding | None:
    """The sharding of a concrete array, or of a tracer on a mesh with explicit axes."""
    if not isinstance(array, jax.Array):
        return None
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if not isinstance(sharding, NamedSharding) or all(axis is None for axis in sharding.spec):
        return None
    return sharding


def spec_of(sharding: NamedSharding, ndim: int) -> tuple[Any, ...]:
    return tuple(sharding.spec) + (None,) * (ndim - len(sharding.spec))


def map_over_devices(function: Callable[..., Any], mesh: Any, specs: Any, out_specs: Any, arrays: Any) -> Any:
    if AxisType.Explicit in mesh.axis_types:
        # Explicit meshes move nothing unasked.
        arrays = jax.tree.map(lambda a, spec: jax.sharding.reshard(a, NamedSharding(mesh, spec)), arrays, specs)
    return jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=out_specs, check_vma=False)(arrays)


def _find_layout(operands: dict[str, Operand], batch: tuple[int, ...]) -> _Layout:
    for operand in operands.values():
        sharding = known_sharding(operand.array)
        if sharding is not None:
            own = spec_of(sharding, operand.array.ndim)[: len(operand.batch)]
            if any(own) or AxisType.Explicit in sharding.mesh.axis_types:
                return _Layout(sharding.mesh, (None,) * (len(batch) - len(own)) + own, True)
    inside_shard_map = jax.sharding.get_abstract_mesh().are_all_axes_manual
    may_be_spread = any(
        isinstance(o.array, jax.core.Tracer) or (isinstance(o.array, jax.Array) and len(o.array.devices()) > 1)
        for o in operands.values()
    )
    return _Layout(None, (), jax.device_count() == 1 or inside_shard_map or not may_be_spread)


@functools.lru_cache(maxsize=32)
def _program(
    plan: Plan, batch: tuple[int, ...], signature: tuple[tuple[str, int, np.dtype, Any], ...], layout: _Layout
) -> Callable[[Tile], Tile]:
    cores = {key: core for key, core, _, _ in signature}
    dtypes = {key: dtype for key, _, dtype, _ in signature}

    def convert(tile: Tile) -> Tile:
        return {key: JAX.cast(array, dtypes[key]) if key in dtypes else array for key, array in tile.items()}

    def solve_here(arrays: Tile, rank: int = len(batch)) -> Tile:
        """Each array has `rank` batch axes."""
        if not layout.tiled and rank > 1:
            # Flattening axes that may be sharded would move data, so all but the last are mapped.
            size = max(len(array) for array in arrays.values())
            axes = {key: 0 if len(array) == size else None for key, array in arrays.items()}
            mapped = {key: array[0] if axes[key] is None else array for key, array in arrays.items()}
            return jax.vmap(lambda inner: solve_here(inner, rank - 1), (axes,))(mapped)
        shape = np.broadcast_shapes(*(array.shape[:rank] for array in arrays.values()))
        flat = {key: _flatten(array, shape) for key, array in arrays.items()}
        outputs = solve_flat(plan, flat, math.prod(shape), convert, layout.tiled)
        return {key: array.reshape(shape + array.shape[1:]) for key, array in outputs.items()}

    def solve(arrays: Tile) -> Tile:
        aligned = {k: jnp.expand_dims(a, range(len(batch) + cores[k] - a.ndim)) for k, a in arrays.items()}
        if layout.mesh is None:
            return solve_here(aligned)
        specs = {
            key: PartitionSpec(*(axis if length > 1 else None for axis, length in zip(layout.axes, array.shape)))
            for key, array in aligned.items()
        }
        return map_over_devices(solve_here, layout.mesh, specs, PartitionSpec(*layout.axes), aligned)

    return jax.jit(solve)


def _flatten(array: jax.Array, batch: tuple[int, ...]) -> jax.Array:
    core = array.shape[len(batch) :]
    if math.prod(array.shape[: len(batch)]) == 1:
        return array.reshape(1, *core)
    return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)
