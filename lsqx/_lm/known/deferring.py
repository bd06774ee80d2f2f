"""Inequalities are first ignored. A free minimum that meets them is the answer, at little more cost."""

from dataclasses import dataclass

from ..._backend import Kernel, Tile, namespace
from ..._inputs.constraints import invalid_constraints
from ..._result.status import Fault, has_no_answer, is_minimum
from ..diagnosis import NEEDS_CONSTRAINTS
from ..objective import Objective
from ..problem import CONSTRAINTS, Inputs
from .constraints import on_step


@dataclass(frozen=True)
class Deferring:
    """A stage of the solver, without the constraints. It hands on what it ends with, unless that is such a minimum."""

    kernel: Kernel
    objective: Objective

    def __call__(self, tile: Tile) -> Tile:
        inputs, outputs = Inputs.of(tile), self.kernel({key: a for key, a in tile.items() if key not in CONSTRAINTS})
        xp, status, pending = namespace(inputs.p0), outputs["status"], outputs["pending"]
        problem, is_blank = self.objective.prepare(inputs)[0], has_no_answer(status)
        rows = on_step(self.objective.relations, xp.where(is_blank, inputs.p0, outputs["params"]), problem)
        assert rows is not None
        is_answer = is_minimum(status) & rows.are_met() & ~invalid_constraints(inputs.C, inputs.d, inputs.d_upper)
        # A model may have no value at a start that breaks the constraints.
        is_final = is_answer | (is_blank & (outputs["fault"] != int(Fault.MODEL)))
        pending = xp.where((pending == 0) & ~is_final, xp.full_like(pending, NEEDS_CONSTRAINTS), pending)
        return outputs | {"pending": pending, "multipliers": xp.where(is_blank, xp.nan, xp.zeros_like(rows.slack))}
