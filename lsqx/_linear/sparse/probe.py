"""Whether a sparse system determines all its unknowns."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Foreign, backend_of
from ..._inputs.arrays import beside
from ..._result.status import Status
from .lsmr import FIRST_POWER, MOST_CONDITION_POWER, lsmr, precision, with_entries

# The first probe is solved in float32, which is a third quicker, and as far as that goes.
_PROBE_TOLERANCE = 2e-8
_WELL_CONDITIONED = 1e-6  # that probe's error in a typical entry
# What may be left of the probe, in any entry and in all. A free direction hides below these once in some thousand
# systems if it moves all the unknowns, and far more rarely if it moves few.
_MISSED_ENTRY, _MISSED_LENGTH = 1e-5, 1e-3
_FEW_STEPS = 120  # they take about as long as the factor of a mesh
_LEAST_SHRINKING = 2  # from one probe to the next


class _Miss(NamedTuple):
    """What LSMR did not find again of a known solution."""

    vector: Array
    length: float
    status: Status

    @property
    def has_vanished(self) -> bool:
        return self.length < _MISSED_LENGTH and float(abs(self.vector).max()) < _MISSED_ENTRY


def _missed(matrix: Foreign, probe: Array, tolerance: float, most_steps: int | None = None) -> _Miss:
    probe = backend_of(probe).cast(probe, matrix.dtype)
    found, status, _ = lsmr(matrix, matrix @ probe, tolerance, most_steps)
    return _Miss(probe - found, _length(probe - found), status)


def _length(vector: Array) -> float:
    return float(backend_of(vector).xp.linalg.vector_norm(vector))


def _first_miss(matrix: Foreign, lengths: Array, most_steps: int | None = None) -> _Miss:
    probe = beside(np.random.default_rng(0).normal(size=matrix.shape[1]), lengths) * (lengths > 0)
    return _missed(with_entries(matrix, matrix.data.astype(np.float32)), probe, _PROBE_TOLERANCE, most_steps)


def is_easy(matrix: Foreign, lengths: Array) -> bool:
    """Whether a few steps show that it is well conditioned, and of full rank but for columns of zeros."""
    miss = _first_miss(matrix, lengths, _FEW_STEPS)
    if not miss.length < _WELL_CONDITIONED * math.sqrt(matrix.shape[1]):
        return False
    return miss.has_vanished or _missed(matrix, miss.vector, precision(matrix) ** FIRST_POWER, _FEW_STEPS).has_vanished


def probed(matrix: Foreign, lengths: Array) -> tuple[Status, bool]:
    """LSMR converges whatever the rank. But it finds a random solution again only if the data see all of it, and finds
    it closely only if the system is well conditioned, which is the second thing returned. What it misses is the next
    probe, until that vanishes or stops shrinking."""
    miss, tolerance = _first_miss(matrix, lengths), precision(matrix) ** FIRST_POWER
    is_well_conditioned = miss.length < _WELL_CONDITIONED * math.sqrt(matrix.shape[1])
    while not miss.has_vanished:
        before, miss = miss, _missed(matrix, miss.vector, tolerance)
        if miss.status != Status.SUCCESS:
            return Status.ILL_CONDITIONED, False
        if not miss.length * _LEAST_SHRINKING < before.length:
            return _deficiency(matrix, _missed(matrix, miss.vector, tolerance)), False
    return Status.SUCCESS, is_well_conditioned


def _deficiency(matrix: Foreign, miss: _Miss) -> Status:
    """Whether the data do not see this direction at all, or only faintly."""
    is_free = _length(matrix @ miss.vector) * precision(matrix) ** MOST_CONDITION_POWER < miss.length
    return Status.RANK_DEFICIENT if is_free else Status.ILL_CONDITIONED
