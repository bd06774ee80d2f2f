"""Plans on JAX. For concrete arrays on a CPU the host drives fused kernels, or else XLA's compiled tiles, so that all
cores are used, Ctrl-C is heard, and a later stage is compiled only if some problem needs it."""

import functools
import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace

import jax
import numpy as np

from ..._backend import NUMPY, Array, Device, Kernel, Tile, batch_first, batch_last
from ..._backend.jax_backend.operations import JAX
from ..._backend.jax_backend.subroutines import with_one_copy
from ..eager import solve_eagerly
from ..fused.choice import NoKernel
from ..placement import Placement
from ..plan import Operand, Patched, Plan, Route, Solved
from ..results import Results
from ..stages import run_stages
from .host_kernels import plan_for
from .sharding import solve_in_one_program

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Our threads take a tile each. XLA's would only hand small operations back and forth between them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_use_fusion_emitters": False,  # compiles in half the time
}


@functools.cache
def _cpu_options() -> dict[str, object]:
    """Those that this version of XLA knows. None of them changes a result."""
    known = dict(_CPU_OPTIONS)
    while True:
        try:
            jax.jit(lambda: None).lower().compile(known)
        except Exception as error:
            known = (
                {key: value for key, value in known.items() if key not in str(error)}
                if any(key in str(error) for key in known)
                else {}
            )
            if known:
                continue
        return known


def solve_compiled(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> Solved:
    if plan.has_subroutine:
        plan = replace(plan, stages=tuple(replace(stage, kernel=_OneCopy(stage.kernel)) for stage in plan.stages))
    arrays = [o.array for o in operands.values() if isinstance(o.array, jax.Array)]
    fused = plan.fallback._replace(name="xla") if plan.on_host is None else plan_for(plan.on_host, operands)
    route = fused if isinstance(fused, Route) else Route("fused")
    if placement.traced or not (placement.is_streamed or all(JAX.as_host_view(a) is not None for a in arrays)):
        return Solved(solve_in_one_program(plan, operands, batch, placement), route)
    # A view, not a copy: the arrays are in host memory.
    views = {key: o._replace(array=_viewed(o.array)) for key, o in operands.items()}
    if isinstance(fused, Plan) and (host := plan.on_host) is not None:
        try:
            outputs, route = solve_eagerly(
                fused, {k: o for k, o in views.items() if k in host.keys}, batch, host.placement
            )
            return Solved({key: _adopt(field, placement.device) for key, field in outputs.items()}, route)
        except NoKernel as error:
            route = Route("xla", error.reason)
    # Worker threads do not inherit a default device, so it is named.
    device = placement.device or (
        next(iter(arrays[0].devices())) if arrays and not placement.is_streamed else JAX.default_device()
    )
    on_cpu = device.platform == "cpu"
    run = functools.partial(_run_tile, device, on_cpu)
    results = Results(plan, math.prod(batch), NUMPY, placement.device)
    outputs = run_stages(plan, views, batch, placement, run, results, placement.workers if on_cpu else 1)
    if not placement.is_streamed:
        outputs = {key: _adopt(field, placement.device) for key, field in outputs.items()}
    return Solved(outputs, route)


@dataclass(frozen=True)
class _OneCopy:
    kernel: Kernel

    def __call__(self, tile: Tile) -> Tile:
        return with_one_copy(self.kernel, tile)


def _viewed(array: Array) -> Array:
    return JAX.to_host(array) if isinstance(array, jax.Array) else array


def _adopt(field: np.ndarray | Patched, device: Device) -> Array:
    if isinstance(field, Patched):
        return Patched(_adopt(field.base, device), field.places, _adopt(field.values, device))
    return jax.device_put(field, device, may_alias=True)


class _Compiled:
    """A compiled kernel. Threads that arrive together wait for one compilation."""

    def __init__(self, kernel: Kernel, on_cpu: bool, size: int) -> None:
        def on_tile(tile: Tile) -> Tile:
            outputs = kernel({key: batch_last(array) for key, array in tile.items()})
            return {key: batch_first(array) for key, array in outputs.items()}

        def on_group(arrays: Tile) -> Tile:
            own = {key: a.reshape(-1, size, *a.shape[1:]) for key, a in arrays.items() if len(a) > size}
            if not own:
                return on_tile(arrays)
            outputs = jax.lax.map(lambda tile: on_tile(arrays | tile), own)
            return {
                k: a.reshape(len(a) * size, *a.shape[2:]) if a.shape[1] == size else a[0] for k, a in outputs.items()
            }

        self._jitted = jax.jit(on_group, compiler_options=_cpu_options() if on_cpu else None)
        self._lock = threading.Lock()
        self._ready = False

    def __call__(self, tile: Tile) -> Tile:
        if self._ready:
            return self._jitted(tile)
        with self._lock:
            outputs = self._jitted(tile)
            self._ready = True
        return outputs


_programs_lock = threading.Lock()


@functools.lru_cache(maxsize=64)
def _program(kernel: Kernel, on_cpu: bool, size: int, signature: tuple[Hashable, ...]) -> _Compiled:
    """One entry for each shape, so that the cache's bound holds for compiled code too."""
    return _Compiled(kernel, on_cpu, size)


def _run_tile(device: Device, on_cpu: bool, kernel: Kernel, tile: Tile, size: int) -> Tile:
    with _programs_lock:
        program = _program(kernel, on_cpu, size, tuple((key, a.shape, a.dtype) for key, a in tile.items()))
    with (
        jax.transfer_guard("allow"),
        jax.default_device(device),
        jax.debug_nans(False),
        jax.disable_jit(False),
    ):
        return {key: np.asarray(array) for key, array in program(tile).items()}
