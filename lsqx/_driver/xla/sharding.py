"""One program for a whole batch, laid out so that a batch spread over devices stays where it is."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..._backend import NUMPY, Array, Nest, Tile
from ..._backend.jax_backend.operations import JAX
from ..placement import Placement
from ..plan import Operand, Plan
from .derivatives import Setting, with_derivatives
from .in_graph import over_leading_axes, solve_flat
from .primitive import solve_by_either

MeshAxes = str | tuple[str, ...] | None  # along which one axis of an array is spread


class _Sharding(NamedTuple):
    """How the batch axes are spread. A mesh of None means not at all, or in a way that only XLA knows."""

    mesh: Mesh | None
    axes: tuple[MeshAxes, ...]
    tiled: bool


def solve_in_one_program(
    plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement
) -> Tile:
    arrays = {}
    for key, operand in operands.items():
        array = operand.array if isinstance(operand.array, jax.Array) else NUMPY.cast(operand.array, operand.dtype)
        arrays[key] = array
    signature = tuple((key, o._replace(array=o.array.shape)) for key, o in operands.items())
    program = _program(plan, batch, signature, _find_layout(operands, batch))
    with jax.transfer_guard_host_to_device("allow"):
        outputs = program(arrays)
    if placement.progress is not None and not placement.traced:
        jax.block_until_ready(outputs)
        placement.progress(math.prod(batch), math.prod(batch))
    return outputs


def known_sharding(array: Array) -> NamedSharding | None:
    """The sharding of a concrete array, or of a tracer on a mesh with explicit axes."""
    if not isinstance(array, jax.Array):
        return None
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if not isinstance(sharding, NamedSharding) or all(axis is None for axis in sharding.spec):
        return None
    return sharding


def spec_of(sharding: NamedSharding, ndim: int) -> tuple[MeshAxes, ...]:
    return tuple(sharding.spec) + (None,) * (ndim - len(sharding.spec))


def map_over_devices(function: Callable[[Tile], Tile], mesh: Mesh, specs: Nest, out_specs: Nest, arrays: Nest) -> Tile:
    if AxisType.Explicit in mesh.axis_types:
        # Explicit meshes move nothing unasked.
        arrays = jax.tree.map(lambda a, spec: jax.sharding.reshard(a, NamedSharding(mesh, spec)), arrays, specs)
    return jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=out_specs, check_vma=False)(arrays)


def _find_layout(operands: dict[str, Operand], batch: tuple[int, ...]) -> _Sharding:
    for operand in operands.values():
        sharding = known_sharding(operand.array)
        if sharding is not None:
            own = spec_of(sharding, operand.array.ndim)[: len(operand.batch)]
            if any(own) or AxisType.Explicit in sharding.mesh.axis_types:
                return _Sharding(sharding.mesh, (None,) * (len(batch) - len(own)) + own, True)
    inside_shard_map = jax.sharding.get_abstract_mesh().are_all_axes_manual
    may_be_spread = any(
        isinstance(o.array, jax.core.Tracer) or (isinstance(o.array, jax.Array) and len(o.array.devices()) > 1)
        for o in operands.values()
    )
    return _Sharding(None, (), jax.device_count() == 1 or inside_shard_map or not may_be_spread)


@functools.lru_cache(maxsize=32)
def _program(
    plan: Plan,
    batch: tuple[int, ...],
    signature: tuple[tuple[str, Operand], ...],
    layout: _Sharding,
) -> Callable[[Tile], Tile]:
    """The operands hold only their shapes."""
    forms = dict(signature)

    def convert(tile: Tile) -> Tile:
        return {key: JAX.cast(array, forms[key].dtype) if key in forms else array for key, array in tile.items()}

    def solve_in_graph(count: int, plan: Plan, flat: Tile) -> Tile:
        solve = functools.partial(solve_flat, plan, count, convert, layout.tiled)
        if plan.on_host is not None:
            own = {key: forms.get(key) or Operand(None, a.ndim - 1, np.dtype(a.dtype)) for key, a in flat.items()}
            solve = functools.partial(solve_by_either, plan.on_host, solve, own)
        size = plan.stages[0].tile if layout.tiled else None
        setting = Setting(convert, functools.partial(solve_in_graph, count), size)
        return with_derivatives(plan, solve(jax.lax.stop_gradient(flat)), flat, setting)

    def solve_rows(rank: int, arrays: Tile) -> Tile:
        """Each array has `rank` batch axes."""
        shape = np.broadcast_shapes(*(array.shape[:rank] for array in arrays.values()))
        outputs = solve_in_graph(math.prod(shape), plan, {key: _flatten(a, shape) for key, a in arrays.items()})
        outputs = {key: JAX.cast(array, plan.output_dtype(np.dtype(array.dtype))) for key, array in outputs.items()}
        return {key: array.reshape(shape + array.shape[1:]) for key, array in outputs.items()}

    def solve_here(arrays: Tile) -> Tile:
        # Flattening axes that may be sharded would move data, so all but the last are mapped.
        mapped = 0 if layout.tiled else max(len(batch) - 1, 0)
        return over_leading_axes(functools.partial(solve_rows, len(batch) - mapped), arrays, mapped)

    def solve(arrays: Tile) -> Tile:
        aligned = {k: jnp.expand_dims(a, range(len(batch) + forms[k].core - a.ndim)) for k, a in arrays.items()}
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
