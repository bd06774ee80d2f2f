"""From a call whose arrays are neither labelled nor lazy to the solver that suits it."""

from .._backend import replace
from .._bases.fitting import as_combination, fit_basis, is_basis, is_iterated
from .._inputs.arrays import as_array
from .._inputs.calls import FitCall, LstsqCall, padded_if_empty
from .._inputs.progress import reporting
from .._linear.lstsq import solve_lstsq
from .._linear.normal_equations import accumulate_equations, has_spread_rows, solve_accumulated
from .._nonlinear.fit import fit_model
from .._result.fit import Result
from .._stored import stored_as


@stored_as("fit_in_memory")
def fit_in_memory(call: FitCall) -> Result:
    if call.execution.progress is None:
        return _solved(call)
    with reporting(call.execution.progress) as progress:
        return _solved(replace(call, execution=replace(call.execution, progress=progress)))


def _solved(call: FitCall) -> Result:
    if not is_basis(call.model):
        return fit_model(_observed(call))
    return fit_model(as_model_call(call)) if is_iterated(call) else fit_basis(_observed(call))


def _observed(call: FitCall) -> FitCall:
    call = replace(call, y=as_array(call.y, "y"))
    return padded_if_empty(call, call.y)


def as_model_call(call: FitCall) -> FitCall:
    return as_combination(_observed(call)) if is_basis(call.model) else _observed(call)


def lstsq_in_memory(call: LstsqCall) -> Result:
    if not has_spread_rows(call.equations):
        return solve_lstsq(call)
    return solve_accumulated(
        accumulate_equations(call.options.method, call.execution.dtype, call.equations), call.options
    )
