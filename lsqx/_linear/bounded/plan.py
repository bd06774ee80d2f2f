"""The order of the stages, for a linear problem with bounds or inequalities."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._driver import Placement, Plan, Stage, tile_size
from ..._result.outputs import has_derivatives
from ..kernels import NEEDS_FACE, NEEDS_FEW_COLUMNS, NEEDS_OWN_MASK, NEEDS_ROWS, NEEDS_SLOTS, Form
from .doubtful import DOUBTFUL_SLOTS, AmongDoubtful
from .quick import ReduceShared, WithinBounds
from .stages import Deferring, Ignoring, WithinLimits, rules_on_face

# Free unknowns that a first try allows for. A non-negative spectrum seldom has more, however many columns it has.
_FEW_SLOTS = 9


class Sizes(NamedTuple):
    rows: int  # real ones, as the unknowns are
    n: int
    itemsize: int


def bounded_plan(
    form: Form, method: str, has_constraints: bool, placement: Placement, size: Sizes, result: np.dtype
) -> Plan:
    rows, n, itemsize = size
    tile, slots = tile_size(placement, 4 * itemsize * (rows + 2 * n) * (n + 1)), min(rows, n)
    last = Stage(WithinLimits(form, method == "refine"), -(-tile // 4), NEEDS_FACE, passes=100, factorisations=100)
    plan = Plan((last,), result, rules=rules_on_face(WithinLimits(form)), usable=has_derivatives)
    if has_constraints or method not in ("auto", "cholesky") or not slots:
        return plan

    def quick(slots: int, is_shared: bool, level: int, by_rows: bool = False) -> Stage:
        own = tile_size(placement, 4 * itemsize * (rows + n * n)) if is_shared else tile
        kernel = WithinBounds(form, slots, is_shared, by_rows)
        return Stage(kernel, own, level, passes=10, factorisations=12, is_bounded=True)

    # On XLA one more stage takes longer to compile than it saves.
    is_lean, is_shared = placement.backend.compiles, form.shared_design
    stages = [quick(_FEW_SLOTS, is_shared, NEEDS_SLOTS)] if slots >= 2 * _FEW_SLOTS and not is_lean else []
    stages += [quick(slots, is_shared, NEEDS_SLOTS)]
    stages += [quick(slots, False, NEEDS_OWN_MASK)] if is_shared and not is_lean else []
    stages += [quick(slots, False, NEEDS_ROWS, by_rows=True)] if not is_lean else []
    last = replace(last, carry=(("start", "params"),))
    few = [AmongDoubtful(form, own) for own in DOUBTFUL_SLOTS if 2 * own <= n and not is_lean]
    stages += [replace(last, kernel=kernel, level=NEEDS_FEW_COLUMNS) for kernel in few]
    stages += [last]
    return replace(plan, stages=tuple(stages), prepare=ReduceShared(form) if is_shared else None)


def deferring_plan(free: Plan, limited: Plan, form: Form) -> Plan:
    """Inequalities are first ignored. A free minimum that meets them is the answer, at little more cost."""
    stages = (*(replace(stage, kernel=Deferring(stage.kernel, form)) for stage in free.stages), *limited.stages)
    return replace(free, stages=stages, prepare=free.prepare and Ignoring(free.prepare), rules=limited.rules)
