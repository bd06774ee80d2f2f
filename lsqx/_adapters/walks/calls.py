"""Which walk a call takes, and what it does on it."""

from dataclasses import dataclass, replace

from ..._backend import Foreign
from ..._inputs.arrays import shape_of
from ..._inputs.calls import FitCall, HoldsArrays, LstsqCall
from ..._inputs.containers.deferred import Deferred
from ..._inputs.intake.slabs import has_unread
from ..._linear.lstsq import solve_lstsq
from ..._linear.sparse.solve import has_few_unknowns, if_quicker_sparse, solve_sparse
from ..._result.fit import Result
from ..in_memory import fit_in_memory, lstsq_in_memory
from .files import InFiles
from .graphs import InDask
from .joint import checked_solution, fit_given, is_joint
from .split import is_lazy
from .stream import can_stream, solve_stream
from .walk import Walk


def walk_for(call: HoldsArrays) -> Walk | None:
    return InDask if is_lazy(call) else InFiles if has_unread(call) else None


def fit_on(walk: Walk, call: FitCall) -> Result:
    if is_joint(call):
        return walk.steered(call, checked_solution, fit_given)
    if can_stream(call) and walk.is_tall(call):
        return walk.streamed(call, solve_stream)
    return walk.each(call, fit_in_memory)


def lstsq_on(walk: Walk, call: LstsqCall) -> Result:
    equations = call.equations
    # Correlated rows cannot be summed apart, and rows that differ in number are a mistake, which `each` explains.
    can_sum = (
        equations.weighting.noise_cov is None and shape_of(equations.A, "A")[-2:-1] == shape_of(equations.b, "b")[-1:]
    )
    return (
        walk.summed(call)
        if can_sum and walk.is_tall(call)
        else walk.each(call, solve_lstsq if walk is InDask else lstsq_in_memory)
    )


@dataclass(frozen=True)
class _DenseRows:
    """A sparse matrix, as a file of dense rows."""

    matrix: Foreign
    shape: tuple[int, int]

    def __getitem__(self, index: Foreign) -> Foreign:
        return self.matrix[index[0]].toarray()


def lstsq_sparse(call: LstsqCall) -> Result:
    equations = call.equations
    if len(equations.A.shape) != 2:
        raise ValueError(f"a sparse A must have two axes, but its shape is {equations.A.shape}")
    if not has_few_unknowns(equations.A.shape):
        return solve_sparse(call)
    if (found := if_quicker_sparse(call)) is not None:
        return found
    dense = Deferred.of(_DenseRows(equations.A.tocsr(), equations.A.shape))
    return lstsq_on(InFiles, replace(call, equations=replace(equations, A=dense)))
