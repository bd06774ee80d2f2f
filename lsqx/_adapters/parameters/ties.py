"""The argument `tied`: from a call that has it to one whose model takes the untied parameters.

The model is first given every name, those that only ties use or give among them. Any arrays among those are then taken
apart, and last the ties become a part of the model. Starts, bounds and flags all end up by name.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._bases.fitting import is_basis
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import FitCall, Fixed, Function, Masks
from ..._inputs.constraints import bounds_as_pair
from ..._inputs.containers.kinds import is_labelled
from ..._model.arguments.shapes import Shaped, flat_names
from ..._model.arguments.ties import Extended, Tied, TiedWithGuess, Ties, stem_of, ties_among
from ..._model.signature import Signature
from ..._nonlinear.unknowns import check_start, fixed_positions, is_list_of_starts, is_mask
from ..._stored import stored_as
from .shapes import as_given, entries_of
from .starts import with_plain_start

Layouts = Sequence[tuple[str, ...]]  # the names that a list might be for


@stored_as("ExtendedWithGuess")
@dataclass(frozen=True, eq=False)
class _WithGuess(Extended):
    def guess(self, x: ArrayLike, y: ArrayLike) -> Mapping[str, ArrayLike]:
        found = self.function.guess(x, y)  # type: ignore[attr-defined]
        if isinstance(found, Mapping):
            return found
        names, start = check_start(found, Signature.of(self.function))
        return {name: start[i] if isinstance(start, list) else start[..., i] for i, name in enumerate(names)}


def _checked(tied: object) -> Mapping[str, Function]:
    if not isinstance(tied, Mapping) or not all(isinstance(name, str) for name in tied):
        raise TypeError(f"tied must be a dict such as {{'b': lambda a: 2 * a}}, not {tied!r}")
    for name, function in tied.items():
        if not callable(function):
            raise TypeError(f"tied[{name!r}] must be a function of other parameters, not {function!r}")
    return tied


def with_every_name(call: FitCall) -> FitCall:
    tied, signature = _checked(call.options.tied), Signature.of(call.model)
    if not tied:
        return replace(call, options=replace(call.options, tied=None))
    if is_basis(call.model):
        raise ValueError("tied does not apply to a basis; relate its coefficients by constraints")
    whole, has_guess = [name for name in tied if stem_of(name) == name], hasattr(call.model, "guess")
    p0 = as_given(call.p0)
    if p0 is None or isinstance(p0, Mapping):
        p0 = with_plain_start(replace(call, p0=p0)).p0 if p0 is None else p0
    else:
        p0 = _start_by_name(p0, signature, whole, _dims(call))
    given = list(dict.fromkeys(map(stem_of, p0 or ())))
    own = [*signature.required, *(signature.positional if p0 is None else ()), *given, *whole]
    taken = signature.in_order([name for name in dict.fromkeys(own) if _takes(signature, name, given)])
    names = (*taken, *(name for name in dict.fromkeys([*given, *whole]) if name not in taken))
    jac, model = call.options.jac, (_WithGuess if has_guess else Extended)(call.model, names, len(taken))
    options = replace(call.options, jac=Extended(jac, names, len(taken)) if callable(jac) else jac)
    return replace(call, model=model, p0=p0, options=options)


def _takes(signature: Signature, name: str, given: Sequence[str]) -> bool:
    if name in signature.positional + signature.by_keyword or signature.takes_any_name:
        return True
    return signature.takes_more and (name in given or bool(re.fullmatch(r"p\d+", name)))


def _dims(call: FitCall) -> Sequence[object]:
    return call.y.dims if is_labelled(call.y) else ()


def _start_by_name(
    p0: ArrayLike, signature: Signature, tied: Sequence[str], dims: Sequence[object]
) -> dict[str, ArrayLike]:
    """It is for the untied parameters, unless it is too long for that. For `*params` it is for them all."""
    positional, by_keyword = (tuple(n for n in group if n not in tied) for group in signature[:2])
    untied = signature._replace(positional=positional, by_keyword=by_keyword, required=signature.required - set(tied))
    untied = signature if signature.takes_more else untied
    is_list = isinstance(p0, list | tuple) and (signature.accepts(len(p0)) or not is_list_of_starts(p0, untied))
    count = len(p0) if is_list else (np.shape(p0) or (1,))[-1]
    extras = tuple(name for name in tied if not _takes(signature, name, ()))
    if untied.accepts(count) or not (signature.accepts(count) or signature.accepts(count - len(extras))):
        names = untied.names_for_count(count)
    else:
        names = (
            signature.names_for_count(count)
            if signature.accepts(count)
            else (*signature.names_for_count(count - len(extras)), *extras)
        )
    return dict(zip(names, p0 if is_list else entries_of(p0, (count,), "p0", dims)))


def with_ties(call: FitCall) -> FitCall:
    model, options, dims = call.model, call.options, _dims(call)
    assert options.tied is not None
    shapes, names = model.shapes if isinstance(model, Shaped) else {}, Signature.of(model).positional
    extended = model.function if isinstance(model, Shaped) else model
    assert isinstance(extended, Extended)
    taken = len(flat_names({name: shapes.get(name, ()) for name in extended.names[: extended.taken]}))
    ties = ties_among(names, shapes, options.tied)
    _check_all_are_used(ties, taken)
    if options.jac is not None and ties.untied != names[:taken]:
        raise ValueError("jac cannot be combined with tied; leave it out, and the derivatives are automatic")
    # One bound for all is for what is fitted, and not for what is only reported.
    fitted = tuple(name for i, name in enumerate(names) if i < taken or name in ties.untied)
    layouts = [names, names[:taken], ties.untied]
    given = () if options.bounds is None else bounds_as_pair(options.bounds)
    sides = tuple(_by_name(side, layouts, "bounds", dims, fitted) for side in given)
    for name in (name for side in sides for name in side if name not in names):
        raise ValueError(f"bounds names {name!r}, but the parameters are {', '.join(names)}")
    options = replace(
        options,
        tied=None,
        bounds=sides or None,
        fixed=_chosen(options.fixed, "fixed", ties, layouts, dims),
        shared=_chosen(options.shared, "shared", ties, layouts, dims),
        jac=Tied(options.jac, ties, taken) if callable(options.jac) else options.jac,
    )
    p0 = None if call.p0 is None else {name: start for name, start in call.p0.items() if name not in ties.tied}
    model = (TiedWithGuess if hasattr(model, "guess") else Tied)(model, ties, taken)
    return replace(call, model=model, p0=p0, options=options)


def _check_all_are_used(ties: Ties, taken: int) -> None:
    used = {*ties.names[:taken], *ties.tied, *(name for tie in ties.ties for name in tie.function.reads)}
    for name in (name for name in ties.names if name not in used):
        raise ValueError(
            f"p0 names {name!r}, but no tie takes that, and the model's parameters are {', '.join(ties.names[:taken])}"
        )


def _by_name(
    value: ArrayLike, layouts: Layouts, what: str, dims: Sequence[object], everyone: tuple[str, ...] = ()
) -> Mapping[str, ArrayLike]:
    value = as_given(value)
    if value is None or isinstance(value, Mapping):
        return value or {}
    is_list = isinstance(value, list | tuple) and any(len(value) == len(names) for names in layouts)
    count = len(value) if is_list else (np.shape(value) or (1,))[-1]
    found = [everyone] if everyone and count == 1 and not is_list else list({n for n in layouts if len(n) == count})
    if len(found) != 1:
        raise ValueError(f"{what} has {count} entries, but the parameters are {', '.join(layouts[0])}. Give it by name")
    return dict(zip(found[0], value if is_list else entries_of(value, (len(found[0]),), what, dims)))


def _chosen(given: Fixed, what: str, ties: Ties, layouts: Layouts, dims: Sequence[object]) -> Fixed:
    if given is None:
        return None
    if isinstance(given, Masks):
        return Masks(_by_name(given.flags, layouts, what, dims))
    if is_mask(given):
        given = [name for name, flag in _by_name(list(map(bool, given)), layouts, what, dims).items() if flag]
    names = [ties.names[i] for i in sorted(fixed_positions(given, ties.names, what))]
    for name in (name for name in names if name in ties.tied):
        raise ValueError(f"{name!r} is both tied and {what}; keep one")
    return names
