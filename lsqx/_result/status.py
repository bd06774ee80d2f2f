"""How a problem ended."""

import enum
from collections.abc import Sequence

import numpy as np

from .._backend import Array, namespace
from .._stored import public


@public
class Status(enum.IntEnum):
    """How a problem ended. Only `SUCCESS` promises a minimum at which every parameter is determined."""

    SUCCESS = 0
    RANK_DEFICIENT = 1
    ILL_CONDITIONED = 2
    MAX_ITER = 3
    STALLED = 4
    NO_DATA = 5
    INVALID_INPUT = 6
    INFEASIBLE = 7


class Fault(enum.IntEnum):
    """Why a problem is `INVALID_INPUT`. The numbers are stored."""

    INFINITE_Y = 1
    INFINITE_X = 2
    SIGMA = 3
    WEIGHT = 4
    NOISE_COV = 5
    COUNT = 6
    CONSTRAINTS = 7
    BOUNDS = 8
    START = 9
    MODEL = 10
    COLUMNS = 11
    MIXED_ROWS = 12
    PRIOR = 13
    READ_NOISE = 14
    MAGNITUDE = 15


FAULTS = {
    Fault.INFINITE_Y: "An observation in y (or b) is infinite. Replace it with NaN to leave it out.",
    Fault.INFINITE_X: "A value in x (or A) is infinite. Replace it with NaN to leave that observation out.",
    Fault.SIGMA: "A sigma is zero or negative. Correct it, or replace it with NaN to leave that observation out.",
    Fault.WEIGHT: "A weight is negative or not finite. Correct it, or make it 0 to leave that observation out.",
    Fault.NOISE_COV: "This problem's noise_cov is not symmetric and positive definite. Correct it.",
    Fault.COUNT: (
        "A count is negative, which loss='poisson' cannot fit. Fit the raw counts, with a background, or use "
        "lsqx.losses.Poisson(read_noise)."
    ),
    Fault.CONSTRAINTS: "The constraints hold a value that is not finite. Correct C or d.",
    Fault.BOUNDS: "The bounds are crossed or NaN. Correct them.",
    Fault.START: "The start, p0, is not finite. Give this problem another.",
    Fault.MODEL: "The model or its derivative is not finite at the start. Change p0, or add bounds.",
    Fault.COLUMNS: "An entry of columns names no unknown. Correct it.",
    Fault.MIXED_ROWS: "Some rows came with sigma and some without. Give it for all, or use weights.",
    Fault.PRIOR: "A prior's mean is infinite, or its sd is zero or negative. Correct it, or use NaN for no prior.",
    Fault.READ_NOISE: "A read noise is negative. Correct it, or replace it with NaN to leave that observation out.",
    Fault.MAGNITUDE: "A magnitude is negative, which the Rician loss cannot fit. Fit the data as they were measured.",
}
MESSAGES = {
    Status.SUCCESS: "The parameters are at a minimum, and all are determined.",
    Status.RANK_DEFICIENT: (
        "The minimum is not unique: the data do not determine the parameters whose stderr is inf. "
        "Fix or constrain those, add data, or try another start."
    ),
    Status.ILL_CONDITIONED: (
        "This method or precision may have lost the answer's digits. "
        "Use float64 or a stabler method (qr, refine), or centre and rescale the model."
    ),
    Status.MAX_ITER: "The iterations ran out before a minimum was reached. Raise max_iter, or start closer.",
    Status.STALLED: (
        "Steps gain next to nothing, yet this is not a minimum: the data may hold no signal, the model may be "
        "flat or may jump here, or jac may be wrong. Try another start, or add bounds."
    ),
    Status.NO_DATA: "Every observation is missing. Check for NaN, where, zero weights and infinite sigma.",
    Status.INVALID_INPUT: (  # for a result that was saved without its cause
        "The input is invalid: infinite data, a negative weight or count, sigma <= 0, or a start at which the "
        "model is not finite. Mask the bad values with NaN, or change p0."
    ),
    Status.INFEASIBLE: (
        "No point was found that meets the constraints and the bounds. Remove or relax one of them; or, if one is "
        "nonlinear, try a start that meets it."
    ),
}
# These follow the status's own.
PROFILE_FAILED = " A limit that is NaN could not be found: the model or its fit fails on the way there. Add bounds."
PROFILE_OPEN = " A limit that is infinite never closes: the data allow any value on that side."


def runaway_message(names: Sequence[str]) -> str:
    """It replaces the status's own."""
    subject = f"{', '.join(names[:-1])} and {names[-1]} are" if names[1:] else f"{names[0]} is"
    return (
        f"{subject} running away: the fit goes on improving toward infinite values, so there is no minimum this way. "
        "Add bounds, use a simpler model, or try another start."
    )


def first_status(cases: Sequence[tuple[Array | bool, int]], like: Array) -> Array:
    """For each problem of `like` (B,), the code of the first condition that holds, or else 0, which is `SUCCESS`."""
    xp = namespace(like)
    status = xp.zeros_like(like, dtype=xp.int8)
    for condition, code in reversed(cases):
        is_idle = type(condition) is np.ndarray and condition.shape == status.shape and not np.count_nonzero(condition)
        if condition is not False and not is_idle:
            status = xp.where(condition, xp.full_like(status, int(code)), status)
    return status


def has_no_answer(status: Array) -> Array:
    return (status == int(Status.NO_DATA)) | (status == int(Status.INVALID_INPUT))


def is_minimum(status: Array) -> Array:
    return status <= int(Status.RANK_DEFICIENT)
