"""What the unknowns that rest on a cusp add to the others' errors, as `careful.edges` has it for a dense problem."""

import numpy as np

from ..._inputs.constraints import within
from ..._linalg.sparse.inverse import Inverse
from ..._linalg.sparse.matrices import lengths, scaled
from ..careful.edges import as_start, just_inside
from ..careful.nudges import nudged_together, turned_inward
from ..objective import Objective
from ..problem import Problem
from .outcome import Ending
from .system import Sparse, rows_in


def with_edges(objective: Objective, system: Sparse, ending: Ending, problem: Problem) -> Ending:
    """A column that is lost on its bound is taken from just inside. Its own unknown still counts as free."""
    if ending.rows is None or ending.inverse is None or not ending.inverse.nullity:
        return ending
    (C, lower, upper), n, before = system.limits, len(ending.params), ending.inverse
    is_equal = lower == upper
    is_lost = (lengths(ending.rows) + lengths(C[is_equal[n:]]) == 0) & ~is_equal[:n]
    assert problem.bounds is not None
    start = within(problem.bounds, problem.p0)
    guess = turned_inward(1.0 * (is_lost[:, None] & (start == 0)), ending.params, problem.bounds)
    start = np.where(guess != 0, as_start(nudged_together(objective, ending.params, guess, problem)), start)
    inside, is_moved = just_inside(ending.params, is_lost[:, None], start, problem.bounds)
    if not is_moved.any() or (rows := rows_in(system.evaluate(objective, inside, problem, None).matrix)) is None:
        return ending
    is_lost = is_moved[:, 0] & (lengths(rows.jacobian) > 0)
    # One that only repeats the others, as a doublet's splitting does the width, leaves them as they were.
    for _ in range(2):
        if not is_lost.any():
            break
        whole = ending.rows + scaled(rows.jacobian, columns=1.0 * is_lost)
        inverse = Inverse(whole, C[is_equal[n:]], is_equal[:n], before.rcond, system.memory.order(whole, C), is_lost)
        if inverse.nullity == before.nullity and inverse.is_sure:
            return ending._replace(rows=whole, inverse=inverse)
        is_lost = is_lost & ~inverse.trades
    return ending
