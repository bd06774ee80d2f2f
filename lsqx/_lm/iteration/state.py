"""What the iteration carries from step to step, and what it is given. Each problem has its own of everything."""

from typing import NamedTuple

from ..._backend import Array
from ..problem import Problem
from .cuts import Bundle
from .damping import Damping
from .plateau import Baseline, Plateau, Runaway
from .rounding import Rounding
from .stopping import Settling
from .systems import Point


class Run(NamedTuple):
    """What stays the same during one run of the iteration."""

    problem: Problem
    tol: Array
    limit: Array  # the last iteration
    is_resumed: Array  # from an earlier stage, so the start is good already
    start: Array | None = None
    is_relative: Array | None = None  # the damping is on relative changes of the parameters
    first_scale: Array | None = None  # stands for the history that an earlier stage had
    baseline: Baseline | None = None  # with it, a run on data that hold no signal is given up
    runaway: Runaway | None = None  # and with this, one that repeats an earlier run


class Trial(NamedTuple):
    """A proposed point, and what is known of it before it is evaluated."""

    params: Array
    predicted: Array  # the reduction in cost; NaN for a trial that is to be rejected
    rounding: Rounding
    pivot: Array  # the damping that would begin to matter
    is_probe: Array  # progress has ceased, so the step after it is to be undamped
    reaction: Array | None = None  # of the constraints


class Care(NamedTuple):
    """What only the careful stage remembers."""

    bundle: Bundle
    excess: Array  # of the model's rounding, as measured, over the estimate
    plateau: Plateau


class State(NamedTuple):
    active: Array
    converged: Array
    stalled: Array
    iterations: Array
    # The best point so far.
    params: Array
    point: Point
    # Each piece's memory.
    damping: Damping
    easing: Array | None  # of the loss
    scale: Array
    settling: Settling
    care: Care | None
    trial: Trial

    @property
    def frozen_when_inactive(self) -> tuple[str, ...]:
        """The fields that a step leaves alone in a problem that has ended."""
        return "params", "point"
