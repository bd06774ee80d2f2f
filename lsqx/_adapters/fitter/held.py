"""The call that a `Fitter` is made with: checked as far as can be without data, and out of reach of later changes."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import backend_of, replace
from ..._bases.fitting import is_basis
from ..._driver import check_compile
from ..._inputs.arrays import working_dtype
from ..._inputs.calls import FitCall
from ..._inputs.containers.kinds import is_dask, is_file, is_list_of_reals
from ..._inputs.observations import Weighting
from ..._inputs.progress import check_progress
from ..._model.repeating.freezing import Data, frozen
from ..._model.repeating.frozen import Frozen
from ..._model.signature import Signature
from ..._nonlinear.call import check_jac
from ..._nonlinear.plan import check_settings
from ..._nonlinear.unknowns import check_start, check_unknowns
from ..intake import has_bare_starts
from ..libraries.call import is_of_library
from .witness import are_alike


class Held(NamedTuple):
    """The arguments of `fit`, with no `y`."""

    call: FitCall
    shapes: Any
    dim: Hashable | Sequence[Hashable]
    axis: Any


def check_held(held: Held) -> None:
    """What these leave is checked with the first data."""
    call = held.call
    signature = Signature.of(call.model)
    call.weighting.check_choice()
    call.execution.placement([])
    check_progress(call.execution.progress)
    working_dtype(call.execution.dtype, np.dtype("float64"))
    if is_basis(call.model):
        return
    check_settings(call.options)
    check_jac(call.options.jac)
    is_plain = held.shapes is None and call.options.is_ordinary and not is_of_library(call.model)
    if is_plain and call.p0 is not None and has_bare_starts(call) and not hasattr(call.model, "guess"):
        check_unknowns(*check_start(call.p0, signature), call.options.bounds, call.options.fixed)


def as_it_is(held: Held, earlier: Data | None = None) -> tuple[Held, Data]:
    """With the data of its model, which another process passes as `earlier`."""
    call, options = held.call, held.call.options
    # They are copied together, since a Jacobian may use what its model has left.
    originals = [call.model, options.jac]
    copies, data, may_be_split = frozen(originals, earlier)
    is_copied = any(made is not original for made, original in zip(copies, originals))
    if is_copied and may_be_split and not earlier and not are_alike(copies, originals, call):
        copies, data = originals, {}
    model, jac = (
        original if made is original else Frozen(original, _own(data, place), made)
        for place, (original, made) in enumerate(zip(originals, copies))
    )
    arguments = call.x, call.p0, call.weighting, options.bounds, options.fixed, options.shared
    x, p0, weighting, bounds, fixed, shared, shapes, dim, axis = map(copied, (*arguments, *held[1:]))
    # The other functions are frozen each by itself, and stay so when they are pickled.
    options = options.map_functions(lambda function: function if isinstance(function, Frozen) else Frozen(function))
    options = replace(options, bounds=None, fixed=None).map_arrays(lambda name, value, axes: copied(value))
    options = replace(options, bounds=bounds, fixed=fixed, shared=shared, jac=jac)
    options = replace(options, **{name: copied(getattr(options, name)) for name in ("loss_scale", "tol", "max_iter")})
    compile = check_compile(call.execution.compile)
    execution = replace(call.execution, compile=compile._replace(is_eager=compile.requested is not False))
    return Held(FitCall(model, x, None, p0, weighting, options, execution), shapes, dim, axis), data


def with_functions_of(given: Held, held: Held) -> Held:
    """As it is pickled: a function can be only by its name, which leads to the original."""
    options = replace(held.call.options, jac=given.call.options.jac)
    return held._replace(call=replace(held.call, model=given.call.model, options=options))


def _own(data: Data, place: int) -> Data:
    return {(0, *path[1:]): value for path, value in data.items() if path[0] == place}


def copied(argument: Any) -> Any:
    """A file, a lazy array and one of JAX's stay as they are."""
    if type(argument) in (list, tuple):
        return type(argument)(argument if is_list_of_reals(argument) else map(copied, argument))
    if isinstance(argument, Weighting):
        return Weighting(*map(copied, argument))
    if type(argument) is dict:
        return {key: copied(item) for key, item in argument.items()}
    if isinstance(argument, np.memmap) or is_dask(argument) or is_file(argument) or backend_of(argument).compiles:
        return argument
    if type(argument) is np.ndarray and 0 in argument.strides:
        # One that has been broadcast would grow.
        own = argument[tuple(slice(None) if stride else slice(1) for stride in argument.strides)]
        return np.broadcast_to(own.copy(), argument.shape)
    return copy.deepcopy(argument)
