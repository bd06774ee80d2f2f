"""Rows that are spread over devices: each device sums its own, and one reduction shares the sums."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ..._backend import Tile
from ..plan import Operand
from .sharding import MeshAxes, known_sharding, map_over_devices, spec_of

Operands = dict[str, Operand]


def row_layout(operands: Operands) -> tuple[Mesh, MeshAxes] | None:
    """The mesh, and its axes along which the rows lie, if that is known. Rows are the first core axis."""
    for operand in operands.values():
        sharding = known_sharding(operand.array)
        axes = None if sharding is None else spec_of(sharding, operand.array.ndim)
        if sharding is not None and axes and operand.core and axes[-operand.core] and not any(axes[: -operand.core]):
            return sharding.mesh, axes[-operand.core]
    return _presumed_layout(operands)


def _presumed_layout(operands: Operands) -> tuple[Mesh, MeshAxes] | None:
    """Under `jit` a mesh with automatic axes is known, but not its use. In one problem only the rows can be spread."""
    if any(operand.batch for operand in operands.values()):
        return None
    for operand in operands.values():
        if isinstance(operand.array, jax.core.Tracer) and operand.core:
            mesh = jax.typeof(operand.array).sharding.mesh
            if mesh.size > 1 and mesh.are_all_axes_auto and operand.core_shape[0] % mesh.size == 0:
                return mesh, tuple(mesh.axis_names)
    return None


def sums_of_each_device(
    local: Callable[[Operands], Tile], operands: Operands, mesh: Mesh, axes: MeshAxes
) -> list[Tile]:
    """`local` of each device's rows, known to all. Adding them up here would round them, so that is the caller's."""
    count = math.prod(mesh.shape[axis] for axis in (axes if isinstance(axes, tuple) else (axes,)))
    specs = {
        key: PartitionSpec(*[None] * len(o.batch), axes if o.core_shape[0] > 1 else None) for key, o in operands.items()
    }

    def on_device(arrays: Tile) -> Tile:
        sums = local({key: operands[key]._replace(array=array) for key, array in arrays.items()})
        dtype = jnp.result_type(*sums.values())
        packed = jnp.concatenate([array.astype(dtype).ravel() for array in sums.values()])
        own_row = (jnp.arange(count) == lax.axis_index(axes))[:, None]
        table = lax.psum(jnp.where(own_row, packed, 0), axes)
        parts = jnp.split(table, np.cumsum([array.size for array in sums.values()])[:-1], axis=1)
        return {key: part.reshape(count, *a.shape).astype(a.dtype) for (key, a), part in zip(sums.items(), parts)}

    arrays = {
        key: o.array if isinstance(o.array, jax.Array) else np.asarray(o.array, o.dtype) for key, o in operands.items()
    }
    stacked = jax.jit(functools.partial(map_over_devices, on_device, mesh, specs, PartitionSpec()))(arrays)
    return [{key: array[i] for key, array in stacked.items()} for i in range(count)]
