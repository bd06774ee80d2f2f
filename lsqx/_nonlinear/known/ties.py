"""From the solver's outputs to those of a fit that also reports its tied parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of
from ..._driver import Fusion, Operand, Patched, Placement, Plan, Rule, Stage, Through, read, solve_batch, tile_size
from ..._inputs.arrays import Precision, dtype_of
from ..._lm.known.ties import NullSpace, Propagation
from ..._model.context import PreparedModel
from ..._result.outputs import folded, has_derivatives
from ..._result.storage import BOUNDS

_CORES = {"params": 1, "cov": 2, "cov_units": 1, "scatter": 0, "status": 0}
# What stands for a tied parameter in the outputs that have an entry for each unknown.
_FILLS = {"at_bound": False, "running_away": False, "lower": -np.inf, "upper": np.inf}
_COPIES = 8  # of the covariance, that the kernel holds at once


class Tying(NamedTuple):
    values: PreparedModel  # of the tied unknowns
    is_tied: tuple[bool, ...]  # for each real unknown that is reported
    bounded: tuple[int, ...]  # the unknowns whose bounds are the last constraints

    def reported(self, outputs: Tile, given: dict[str, Operand], placement: Placement, precision: Precision) -> Tile:
        """`given` are the solver's operands."""
        batch, work = tuple(outputs["status"].shape), precision.work
        operands = {key: given[key] for key in ("p0", *BOUNDS) if key in given} | self.values.constants
        for key, core in _CORES.items():
            operands[key] = Operand(outputs[key], core, dtype_of(outputs[key]) if key == "status" else work, True)
        compile = placement.compile._replace(requested=False if placement.compile.requested is False else None)
        placement = replace(placement, compile=compile, progress=None)
        found = solve_batch(self._plan(placement, precision), operands, batch, placement).outputs
        with placement.entered():
            if "null_space" in outputs:
                found["null_space"] = self._null_space(outputs["null_space"], operands, batch, placement, precision)
            found |= {key: self._widened(outputs[key], fill) for key, fill in _FILLS.items() if key in outputs}
            return self._with_bounds_of_ties(outputs | found) if self.bounded else outputs | found

    def _plan(self, placement: Placement, precision: Precision) -> Plan:
        n, curve = len(self.is_tied), self.values.curve
        stage = Stage(Propagation(curve, self.is_tied), self._tile(placement, precision), is_bounded=True, passes=n)
        rule = Rule(("params", "cov", "cov_units", "scatter"), Through(Propagation(curve.reversible(), self.is_tied)))
        fusion = Fusion(1, frozenset(), n, precision.work, frozenset(self.values.constants), 0, curve.steps)
        plan = Plan((stage,), precision.result, rules=(rule,), usable=has_derivatives, fusion=fusion)
        return folded(replace(plan, fallback=self.values.route), placement)

    def _tile(self, placement: Placement, precision: Precision) -> int:
        return tile_size(placement, _COPIES * precision.work.itemsize * len(self.is_tied) ** 2)

    def _null_space(
        self,
        vectors: Array,
        given: dict[str, Operand],
        batch: tuple[int, ...],
        placement: Placement,
        precision: Precision,
    ) -> Array:
        """It is stored only for the problems that have one, if those are few."""
        operands = {key: given[key] for key in given.keys() - {"cov", "cov_units", "scatter"}}
        if is_patched := isinstance(patches := vectors, Patched):
            operands = {key: _part(operand, batch, patches.places) for key, operand in operands.items()}
            vectors, batch = patches.values, (len(patches.places),)
        stage = Stage(NullSpace(Propagation(self.values.curve, self.is_tied)), self._tile(placement, precision))
        operands["null_space"] = Operand(vectors, 2, precision.work, True)
        found = solve_batch(Plan((stage,), precision.result), operands, batch, placement).outputs["null_space"]
        return Patched(backend_of(found).xp.zeros_like(found[0, ...]), patches.places, found) if is_patched else found

    def _widened(self, array: Array, fill: float) -> Array:
        backend, order = backend_of(array), np.where(self.is_tied, -1, np.cumsum(np.logical_not(self.is_tied)) - 1) + 1
        padded = backend.xp.concat([backend.xp.full_like(array[..., :1], fill), array], axis=-1)
        return backend.take(padded, order, array.ndim - 1)

    def _with_bounds_of_ties(self, outputs: Tile) -> Tile:
        """Their rows are no constraints of the caller's. One that bears a force is at its bound."""
        outputs, k = dict(outputs), len(self.bounded)
        forces = outputs.pop("multipliers")
        backend, order = backend_of(forces), np.full(len(self.is_tied), k)
        order[list(self.bounded)] = np.arange(k)
        bears = backend.xp.abs(forces[..., forces.shape[-1] - k :]) > 0
        bears = backend.take(
            backend.xp.concat([bears, backend.xp.zeros_like(bears[..., :1])], axis=-1), order, bears.ndim - 1
        )
        outputs["at_bound"] = bears | outputs["at_bound"] if "at_bound" in outputs else bears
        return outputs | ({"multipliers": forces[..., :-k]} if forces.shape[-1] > k else {})


def _part(operand: Operand, batch: tuple[int, ...], places: np.ndarray) -> Operand:
    if operand.shared:
        return operand._replace(array=backend_of(operand.array).xp.reshape(operand.array, operand.core_shape))
    return operand._replace(array=read(operand, batch, places))
