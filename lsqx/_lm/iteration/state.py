"""What the iteration carries from step to step, and what it is given. Each problem has its own of everything."""

from typing import NamedTuple

from ..._backend import Array
from ..problem import Problem
from .damping import Damping, Sizes
from .devices.cuts import Bundle
from .devices.plateau import Plateau
from .rounding import Rounding
from .stopping import Probes
from .systems import Point


class Run(NamedTuple):
    """What stays the same during one run of the iteration."""

    problem: Problem
    tol: Array
    limit: Array  # the last iteration
    is_resumed: Array  # from an earlier stage, so the start is good already
    sizes: Sizes | None = None
    is_restart: Array = None  # its damping is on relative changes, and it accelerates if the policy can
    first_scale: Array | None = None  # stands for the history that an earlier stage had
    is_weak: Array = None  # ill conditioned by nature, and near its answer: any damping would only hold it back
    generic_rank: Array | None = None  # of the Jacobian, at points that have nothing special about them
    to_beat: Array = None  # the cost that an earlier run has reached, or infinity


class Reaction(NamedTuple):
    """Of the constraints, to a step."""

    forces: Array
    before: Array  # the part of the descent direction that they balance, where it starts
    after: Array  # and where it ends
    bend: Array  # a row for the next linear problem, with the curvature that this step has shown them to have


class Trial(NamedTuple):
    """A proposed point, and what is known of it before it is evaluated."""

    params: Array
    predicted: Array  # the reduction in cost; NaN for a trial that is to be rejected
    rounding: Rounding
    pivot: Array  # the damping that would begin to matter
    is_probe: Array  # progress has ceased, so the step after it is to be undamped
    reaction: Reaction | None = None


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
    smoothing: Array | None  # of the loss
    scale: Array
    probes: Probes
    trial: Trial
    # These are None unless the policy has the device.
    bundle: Bundle | None
    excess: Array | None  # of the model's rounding, as measured, over the estimate
    plateau: Plateau | None

    @property
    def frozen_when_inactive(self) -> tuple[str, ...]:
        """The fields that a step leaves alone in a problem that has ended."""
        return "params", "point"

    @property
    def may_pause(self) -> bool:
        """Problems differ so much in their steps that a kernel may let some wait, to give others their next."""
        return True

    @property
    def shared_if_fresh(self) -> tuple[Array, ...]:
        """What the problems have in common, at least in part, if they all come straight from one start."""
        return self.damping.value, self.params
