"""A whole solve as one primitive of JAX's, which becomes a call of the fused kernels or else XLA's own program.

The choice waits until the program is lowered. Only then are the platform, the devices and the size of the batch known,
and whether it is to be exported, which no callback can be. Every array has the same number of batch axes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend import core
from jax.interpreters import batching, mlir

from ..._backend import Array, Tile
from ..._backend.jax_backend.operations import JAX
from ..eager import solve_eagerly
from ..fused.repeated import Repeated
from ..plan import ROUTE, ROUTES, HostPlan, Operand, Plan
from .host_kernels import built, in_working_precision, output_types, plan_for
from .in_graph import over_leading_axes
from .subnormals import arithmetic_here, with_arithmetic

_solve = core.Primitive("lsqx_solve")
_solve.multiple_results = True


@dataclass(frozen=True, eq=False, repr=False)
class _Call:
    host: HostPlan
    by_xla: Callable[[Tile], Tile]  # for one batch axis
    forms: dict[str, Operand]  # with no arrays
    types: Tile  # of one problem's outputs
    has_x64: bool

    def operands(self, arrays: Sequence[Array]) -> dict[str, Operand]:
        return {key: form._replace(array=array) for (key, form), array in zip(self.forms.items(), arrays)}

    def batch(self, arrays: Sequence[Array]) -> tuple[int, ...]:
        return np.broadcast_shapes(*(operand.batch for operand in self.operands(arrays).values()))

    def __repr__(self) -> str:
        return f"({', '.join(self.forms)}) -> ({', '.join(self.types)}, {ROUTE})"


def solve_by_either(host: HostPlan, by_xla: Callable[[Tile], Tile], forms: dict[str, Operand], arrays: Tile) -> Tile:
    """With the output `ROUTE`, which tells the choice. The arrays must have no derivatives."""
    operands = {key: forms[key]._replace(array=array) for key, array in arrays.items()}
    call = _Call(host, by_xla, {key: forms[key] for key in arrays}, output_types(host, operands), JAX.has_x64)
    return dict(zip([*call.types, ROUTE], _solve.bind(*arrays.values(), call=call)))


def _results(*arrays: Array, call: _Call) -> list[jax.core.ShapedArray]:
    batch, types = call.batch(arrays), (*call.types.values(), np.int8(0))
    return [jax.core.ShapedArray(batch + one.shape, one.dtype) for one in types]


def _now(*arrays: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_solve.bind, call=call))(*arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple[list[Array], list[int]]:
    """The mapped axis is one more axis of the batch."""
    leading = [array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes)]
    results = _solve.bind(*leading, call=call)
    return results, [0] * len(results)


def _lowered_by_xla(context: Any, *values: Any, call: _Call) -> Any:
    def solve(*arrays: Array) -> list[Array]:
        if 0 in (batch := call.batch(arrays)):
            return [jnp.zeros(aval.shape, aval.dtype) for aval in context.avals_out]
        outputs = over_leading_axes(call.by_xla, dict(zip(call.forms, arrays)), len(batch) - 1)
        own = [outputs[key].astype(one.dtype) for key, one in call.types.items()]
        return [*own, jnp.full(batch, ROUTES.index("xla"), jnp.int8)]

    with jax.enable_x64(call.has_x64), JAX.working_on(None):
        return mlir.lower_fun(solve, multiple_results=True)(context, *values)


def _lowered_for_cpu(context: Any, *values: Any, call: _Call) -> Any:
    module, operands, batch = context.module_context, call.operands(context.avals_in), call.batch(context.avals_in)
    is_alone = len(module.platforms) == 1 and getattr(module.axis_context, "num_devices", None) == 1
    may_call_back = is_alone and not module.lowering_parameters.for_export and math.prod(batch) > 0
    plan = plan_for(call.host, operands) if may_call_back else None
    if not isinstance(plan, Plan) or not built(plan := in_working_precision(plan), call.host, operands):
        return _lowered_by_xla(context, *values, call=call)
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in context.avals_out[:-1]]
    read = {key: operand for key, operand in operands.items() if key in call.host.keys}
    call_back = buffer_callback(_callback(call, plan, read, batch), shapes)

    def solve(*arrays: Array) -> list[Array]:
        return [
            *call_back(*(array for key, array in zip(operands, arrays) if key in read)),
            jnp.full(batch, ROUTES.index("fused"), jnp.int8),
        ]

    with jax.enable_x64(call.has_x64):
        return mlir.lower_fun(solve, multiple_results=True)(context, *values)


def _callback(call: _Call, plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...]) -> Callable[..., None]:
    """It reads and writes XLA's own buffers, and calls nothing of JAX's, which could wait for this very thread."""
    placement, usual, count = call.host.placement, arithmetic_here(), math.prod(batch)
    keys, shapes = list(call.types), [(count, *one.shape) for one in call.types.values()]
    repeated = Repeated(plan, operands, batch, placement)

    def write(_: object, outputs: list[Array], *buffers: Array) -> None:
        arrays = dict(zip(operands, map(np.asarray, buffers)))
        into = {key: np.asarray(buffer).reshape(shape) for key, shape, buffer in zip(keys, shapes, outputs)}
        with with_arithmetic(usual), np.errstate(all="ignore"):
            if (found := repeated.outputs(arrays, batch)) is None:
                own = {key: operands[key]._replace(array=array) for key, array in arrays.items()}
                solve_eagerly(plan, own, batch, placement, into)
                return
            for key, target in into.items():
                target[...] = found[key].reshape(target.shape) if key in found else 0

    return write


_solve.def_abstract_eval(_results)
_solve.def_impl(_now)
batching.primitive_batchers[_solve] = _batched
mlir.register_lowering(_solve, _lowered_by_xla)
mlir.register_lowering(_solve, _lowered_for_cpu, platform="cpu")
