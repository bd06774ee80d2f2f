"""From a call with another library's model or parameters to one that says all the same in the arguments of `fit`."""

import math
import sys
import types
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._backend import Array, replace
from ..._inputs.arrays import ArrayLike, as_array, shape_of
from ..._inputs.calls import FitCall, Fixed, Function, Masks, Model, Prior, check_table
from ..._inputs.constraints import bounds_as_pair
from ..._inputs.containers.kinds import is_labelled
from ..._inputs.containers.quantities import expressed, unit_of
from ..._inputs.intake.ragged import with_equal_lengths
from ..._model.repeating.frozen import Frozen
from ..._model.signature import Signature
from ..._nonlinear.unknowns import fixed_positions, is_mask
from ..._stored import stored_as
from ..parameters.shapes import as_given, entries_of
from . import astropy_models, lmfit_models
from .described import ByName, Described, Entry, Formula, Known, Listed
from .lmfit_parameters import has_parameters, listed
from .ranges import needed_bounds

_READERS = {"lmfit.model": lmfit_models.described, "astropy.modeling.core": astropy_models.described}


def _reader_of(model: object) -> Function | None:
    for module, reader in _READERS.items():
        kind = getattr(sys.modules.get(module), "Model", ())
        if isinstance(model, kind):
            return reader
        if isinstance(model, type) and issubclass(model, kind):
            raise TypeError(f"model is the class {model.__name__}; pass one of its instances")
    return None


def _description(model: object) -> Described | None:
    model = model.__wrapped__ if type(model) is Frozen else model
    return model if isinstance(model, Described) else None


def is_of_library(model: object) -> bool:
    return type(model) is not types.FunctionType and (_description(model) or _reader_of(model)) is not None


def as_read(call: FitCall) -> FitCall:
    """With values of our own for the libraries' objects, which later changes to those do not reach."""
    call = replace(call, p0=listed(call.p0)) if has_parameters(call.p0) else call
    return call if (reader := _reader_of(call.model)) is None else replace(call, model=reader(call.model))


def as_function(model: Model, names: Sequence[str]) -> Model:
    """For a fit that had these parameters."""
    if (reader := _reader_of(model)) is None:
        return model
    flat = reader(model).flat(names)
    if sorted(flat.names) != sorted(names):
        raise ValueError(f"the fit has the parameters {', '.join(names)}, but the model has {', '.join(flat.names)}")
    return replace(flat, names=tuple(names))


def for_trial(call: FitCall) -> FitCall:
    """With a function, and a start for those of its parameters that have one. It needs no data."""
    if not is_of_library(call.model) and not isinstance(call.p0, Listed):
        return call
    call = with_own_arguments(call)
    signature = Signature.of(call.model)
    takes_all, declared = signature.takes_any_name or signature.takes_more, signature.positional + signature.by_keyword
    p0 = {name: start for name, start in call.p0.items() if takes_all or name in declared}
    return replace(call, p0=p0, options=replace(call.options, bounds=None))


class _Layouts(NamedTuple):
    """The names that a list may be for."""

    names: tuple[str, ...]
    taken: tuple[str, ...]
    untied: tuple[str, ...]
    dims: Sequence[object]

    def by_name(self, value: ArrayLike, what: str, is_for_all: bool = False) -> Mapping[str, ArrayLike]:
        value = as_given(value)
        if value is None or isinstance(value, Mapping):
            return value or {}
        is_list = isinstance(value, list | tuple) and len(value) in map(len, self[:3])
        count = len(value) if is_list else (shape_of(value, what) or (1,))[-1]
        found = list({names for names in self[:3] if len(names) == count})
        fitted = tuple(name for name in self.names if name in self.taken or name in self.untied)
        found = [fitted] if is_for_all and count == 1 and not is_list else found
        if len(found) != 1:
            raise ValueError(
                f"{what} has {count} entries, but the parameters are {', '.join(self.names)}. Give it by name"
            )
        return dict(zip(found[0], value if is_list else entries_of(value, (len(found[0]),), what, self.dims)))


def with_own_arguments(call: FitCall) -> FitCall:
    """The call's start and ties take the place of the library's. Its bounds and fixed parameters add to those."""
    call = as_read(call)
    described, given = _description(call.model), call.p0 if isinstance(call.p0, Listed) else None
    if described is None and given is None:
        return call
    p0, options = as_given(call.p0) if given is None else given.starts, call.options
    explicit = {} if options.tied is None else options.tied
    if not isinstance(explicit, Mapping):
        raise TypeError(f"tied must be a dict such as {{'b': lambda a: 2 * a}}, not {explicit!r}")
    entries = _entries(described, given, list(p0) if isinstance(p0, Mapping) else [])
    flat = None if described is None else described.flat(list(entries))
    taken = flat.names if flat is not None else _taken(Signature.of(call.model), [*entries, *explicit])
    names = tuple(dict.fromkeys([*taken, *entries, *explicit]))
    entries, tied = _with_ties(entries, explicit, names)
    dims = call.y.dims if is_labelled(call.y) else ()
    layouts = _Layouts(names, taken, tuple(name for name in names if name not in tied), dims)
    starts = {name: entry.start for name, entry in entries.items()} | _in_units(
        layouts.by_name(p0, "p0"), entries, "p0"
    )
    starts = {name: start for name, start in starts.items() if start is not None and name not in tied}
    if described is not None and described.units is not None and call.y is not None:
        data = with_equal_lengths(replace(call, p0=None))
        described.units.check(data.x, data.y)
    if described is not None and (lacking := [name for name in layouts.untied if name not in starts]):
        raise ValueError(f"p0 lacks a start for {', '.join(map(repr, lacking))}, and the model has none")
    held = [name for name, entry in entries.items() if entry.is_fixed and name not in tied]
    bounds, fixed = _bounds(options.bounds, entries, layouts), _fixed(options.fixed, held, layouts)
    options = replace(options, bounds=bounds, fixed=fixed, tied=tied or None, prior=_prior(options.prior, entries))
    return replace(call, model=flat or call.model, p0=starts, options=options)


def _entries(described: Described | None, given: Listed | None, named: Sequence[str]) -> dict[str, Entry]:
    own = {} if described is None else described.entries
    if described is not None and given is not None and given.is_whole:
        own = {name: own.get(name, Entry()) for name in described.flat(()).names}
    elif described is not None and described.refusal:
        raise ValueError(described.refusal)
    return own | {name: own.get(name, Entry()) for name in named} | ({} if given is None else given.entries)


def _taken(signature: Signature, names: Sequence[str]) -> tuple[str, ...]:
    declared, takes_all = signature.positional + signature.by_keyword, signature.takes_any_name or signature.takes_more
    return signature.in_order([n for n in dict.fromkeys([*signature.required, *names]) if takes_all or n in declared])


@stored_as("ClippedTie")
class _Clipped(NamedTuple):
    formula: Formula
    lower: float
    upper: float

    def value(self, known: Known) -> Array:
        value = self.formula.value(known)
        value = value if self.lower == -math.inf else np.maximum(value, self.lower)
        return value if self.upper == math.inf else np.minimum(value, self.upper)


def _with_ties(
    entries: dict[str, Entry], explicit: Mapping[str, Function], names: Sequence[str]
) -> tuple[dict[str, Entry], dict[str, Function]]:
    """The bounds that are left on a tied parameter are inequalities."""
    rules = {name: entry.rule for name, entry in entries.items() if entry.rule is not None and name not in explicit}
    own = {name: rule.among(names, {*rules, *explicit}) for name, rule in rules.items()}
    entries = needed_bounds(entries, {**own, **explicit})
    for name in (name for name, rule in rules.items() if rule.clips):
        own[name] = ByName(_Clipped(own[name].formula, entries[name].lower, entries[name].upper), own[name].reads)
        entries[name] = entries[name]._replace(lower=-math.inf, upper=math.inf)
    return entries, {**own, **explicit}


def _in_units(values: Mapping[str, ArrayLike], entries: Mapping[str, Entry], what: str) -> dict[str, ArrayLike]:
    """Those of the model's parameters, where they have any."""
    units = {name: entries[name].unit for name in values if name in entries and unit_of(values[name]) is not None}
    converted = {n: expressed(values[n], unit, f"{what}[{n!r}]") for n, unit in units.items() if unit is not None}
    return {**values, **converted}


def _prior(given: Prior, entries: Mapping[str, Entry]) -> Prior:
    if not isinstance(given, Mapping):
        return given
    means, sds = (_in_units({n: pair[i] for n, pair in check_table(given).items()}, entries, "prior") for i in (0, 1))
    return {name: (means[name], sds[name]) for name in given}


def with_start(held: ArrayLike, p0: ArrayLike) -> ArrayLike:
    """A later `p0` in place of a fitter's own. If that was lmfit's `Parameters`, their bounds and ties still hold."""
    return replace(held, starts=p0) if isinstance(held, Listed) and not has_parameters(p0) else p0


def _bounds(given: ArrayLike, entries: Mapping[str, Entry], layouts: _Layouts) -> ArrayLike:
    lower = {name: entry.lower for name, entry in entries.items() if entry.lower != -math.inf}
    upper = {name: entry.upper for name, entry in entries.items() if entry.upper != math.inf}
    if given is None:
        return (lower, upper) if lower or upper else None
    if not (lower or upper or any(entry.unit is not None for entry in entries.values())):
        return given
    sides = []
    for own, side, limit in zip((lower, upper), bounds_as_pair(given), ("min", "max")):
        named = _in_units(layouts.by_name(side, "bounds", is_for_all=True), entries, "bounds")
        named = {name: bound for name, bound in named.items() if bound is not None}
        sides.append(own | named | {name: _tighter(named[name], own[name], limit) for name in own.keys() & named})
    return tuple(sides)


def _tighter(given: ArrayLike, own: float, limit: str) -> ArrayLike:
    if unit_of(given) is not None:
        raise ValueError(f"bounds has the unit {unit_of(given)} for a parameter that has none; give plain numbers")
    return (given if hasattr(given, "clip") else as_array(given, "bounds")).clip(**{limit: own})


def _fixed(given: Fixed, held: list[str], layouts: _Layouts) -> Fixed:
    if given is None or not held:
        return held or given
    if isinstance(given, Masks):
        return Masks({**layouts.by_name(given.flags, "fixed"), **dict.fromkeys(held, True)})
    if is_mask(given):
        given = [name for name, flag in layouts.by_name(list(map(bool, given)), "fixed").items() if flag]
    return list(dict.fromkeys([*held, *(layouts.names[i] for i in sorted(fixed_positions(given, layouts.names)))]))
