"""Which devices a run of the iteration has. Any of them works with either factorisation."""

from typing import NamedTuple

from ..objective import Objective
from ..problem import Problem
from .damping import Method
from .devices.projection import can_project


class Policy(NamedTuple):
    fastest_fall: float  # of the damping, in one step
    projects: bool = False  # the linear unknowns are solved for at each trial
    accelerates: bool = False  # steps are bent along the valley's floor; if it also projects, only a restart's are
    has_cuts: bool = False  # it can follow a kink, and prove a minimum on one
    measures_rounding: bool = False
    gives_up: bool = False  # on parameters that run away
    hands_on: bool = False  # it stops where its factorisation can no longer follow
    doubts_slopes: bool = False  # they come from other fits, which may have stalled


# Ordinary problems are soon near enough for Gauss–Newton, so their damping falls fast.
PLAIN = Policy(fastest_fall=0.1)


def careful_policy(objective: Objective, method: Method, problem: Problem, is_last: bool) -> Policy:
    """All that this model can need. What few problems need is left to the stage that `is_last`."""
    # Under a loss, one reweighted step for the linear unknowns can do harm, however short the others' step is.
    projects = objective.loss == "linear" and can_project(objective, problem)
    return Policy(
        fastest_fall=1 / 3,  # Nielsen's. With the plain policy's, NIST's MGH10 and Eckerle4 go astray
        projects=projects,
        accelerates=method.is_damped and (is_last or not projects),
        has_cuts=objective.has_kinks,
        measures_rounding=is_last,
        gives_up=True,
        hands_on=not is_last,
    )
