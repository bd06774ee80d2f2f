"""Fused kernels for JAX's arrays on a CPU, whose memory NumPy can read in place. Nothing here calls JAX."""

from dataclasses import replace

import numpy as np

from ..._backend import Tile
from ..eager import solve_eagerly
from ..fused.choice import NoKernel, obstacle_to_any
from ..plan import HostPlan, Operand, Plan, Route

Operands = dict[str, Operand]


def plan_for(host: HostPlan, operands: Operands) -> Plan | Route:
    """The plan if every stage can be fused, and else XLA's route. A stage on arrays would be slower than XLA's."""
    plan = host.for_own(frozenset(key for key in host.keys if not operands[key].shared))
    if plan is None:
        return Route("xla")
    obstacle = obstacle_to_any(plan)
    return plan if obstacle is None else Route("xla", obstacle)


def built(plan: Plan, host: HostPlan, operands: Operands) -> bool:
    """Whether the first stage's kernel could be built. It is built by running it on zeros, which take no step."""
    count = 1 if all(operands[key].shared for key in host.keys) else 2
    blanks = _zeros(host, operands, count)
    try:
        with host.placement.entered():
            solve_eagerly(replace(plan, stages=plan.stages[:1]), blanks, (count,), host.placement)
    except NoKernel:
        return False
    return True


def output_types(host: HostPlan, operands: Operands) -> Tile:
    """An array of each output's shape and type, for one problem. Tracing a stage would take far longer."""
    plan, placement = host.for_own(host.keys), host.placement.without_fusion()
    assert plan is not None
    last = replace(plan, stages=(replace(plan.stages[-1], carry=()),))
    with placement.entered():
        return solve_eagerly(in_working_precision(last), _zeros(host, operands, 1), (), placement).outputs


def in_working_precision(plan: Plan) -> Plan:
    """Derivatives are taken at a solution that has not been rounded."""
    assert plan.fusion is not None
    return replace(plan, result_dtype=plan.fusion.real)


def _zeros(host: HostPlan, operands: Operands, count: int) -> Operands:
    return {
        key: o._replace(array=np.zeros((1 if o.shared else count, *o.core_shape), o.dtype)[0 if count == 1 else ...])
        for key, o in operands.items()
        if key in host.keys
    }
