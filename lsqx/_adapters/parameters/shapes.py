"""The argument `shapes`: from a call with parameters that are arrays to one in which each entry is a parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._bases.fitting import is_basis
from ..._inputs.arrays import ArrayLike, as_array, as_unread
from ..._inputs.calls import FitCall, Fixed, Masks, Prior, check_table
from ..._inputs.constraints import bounds_as_pair
from ..._inputs.containers.kinds import is_labelled
from ..._inputs.containers.quantities import quantity, stripped, unit_of
from ..._inputs.intake.per_parameter import as_mapping
from ..._inputs.limits import check_unknown_count
from ..._inputs.names import entry_names
from ..._model.arguments.shapes import Shaped, Shapes
from ..._model.signature import Signature
from ..._nonlinear.unknowns import is_mask
from ..._stored import stored_as
from ..labelled.call import by_name
from .starts import with_plain_start


@stored_as("ShapedWithGuess")
@dataclass(frozen=True, eq=False)
class _WithGuess(Shaped):
    def guess(self, x: ArrayLike, y: ArrayLike) -> ArrayLike:
        return _by_entry(self.function.guess(x, y), self.shapes, "the guess")  # type: ignore[attr-defined]


def with_flat_parameters(call: FitCall, given: object) -> FitCall:
    own, signature = _checked(given), Signature.of(call.model)
    if not own:
        return call
    if is_basis(call.model):
        raise ValueError("shapes does not apply to a basis, whose coefficients have no names of their own")
    call = replace(call, p0=as_given(call.p0))
    call = with_plain_start(call) if call.p0 is None or isinstance(call.p0, Mapping) else call
    shapes = {name: own.get(name, ()) for name in _names(call.p0, own, signature)}
    for name in own.keys() - shapes.keys():
        raise ValueError(f"shapes names {name!r}, but the parameters are {', '.join(shapes)}")
    options, dims = call.options, call.y.dims if is_labelled(call.y) else ()
    sides = () if options.bounds is None else bounds_as_pair(options.bounds)
    options = replace(
        options,
        bounds=tuple(_by_entry(side, shapes, "bounds", dims) for side in sides) or None,
        fixed=_masks(options.fixed, shapes, dims)
        if isinstance(options.fixed, Masks)
        else _with_entries(options.fixed, shapes),
        prior=_prior(options.prior, shapes, dims),
        shared=_with_entries(options.shared, shapes),
        jac=Shaped(options.jac, shapes) if callable(options.jac) else options.jac,
    )
    model = (_WithGuess if hasattr(call.model, "guess") else Shaped)(call.model, shapes)
    return replace(call, model=model, p0=_by_entry(call.p0, shapes, "p0", dims), options=options)


def _checked(given: object) -> dict[str, tuple[int, ...]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"shapes must be a dict such as {{'g': 27}}, not {given!r}")
    shapes = {name: tuple(own) if isinstance(own, tuple | list) else (own,) for name, own in given.items()}
    for name, shape in shapes.items():
        if any(isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1 for n in shape):
            raise ValueError(f"shapes[{name!r}] must be a positive integer or a tuple of them, not {given[name]!r}")
    check_unknown_count(sum(map(math.prod, shapes.values())))
    return {name: tuple(map(int, shape)) for name, shape in shapes.items()}


def as_given(value: ArrayLike) -> ArrayLike:
    """A dict, if it goes by names."""
    value = by_name(value) if type(value).__module__.startswith("xarray") else value
    return value if is_labelled(value) else as_mapping(value) or value


def _names(p0: ArrayLike, own: Shapes, signature: Signature) -> tuple[str, ...]:
    if p0 is None or isinstance(p0, Mapping):
        stems = [stem if (stem := key.partition("[")[0]) in own else key for key in p0 or ()]
        declared = [name for name in signature.positional + signature.by_keyword if name in {*signature.required, *own}]
        return signature.names_for_keys(list(dict.fromkeys([*stems, *declared])))
    count = len(p0) if isinstance(p0, list | tuple) else (np.shape(p0) or (1,))[-1]
    flat = count - sum(math.prod(shape) - 1 for shape in own.values())  # if it lists every entry
    is_flat = signature.accepts(flat) and own.keys() <= set(signature.names_for_count(flat))
    if isinstance(p0, list | tuple) and not (is_flat and not any(map(np.ndim, p0)) and not signature.accepts(count)):
        return signature.names_for_count(count)
    if not is_flat:
        raise ValueError(
            f"p0 has {count} entries on its last axis, which does not suit shapes={dict(own)}. Give it a start for "
            "each entry of each parameter, or make it a dict by name"
        )
    return signature.names_for_count(flat)


def _by_entry(value: ArrayLike, shapes: Shapes, what: str, batch_dims: Sequence[object] = ()) -> ArrayLike:
    """A start, or one side of the bounds. An entry's own name overrules its array's."""
    value = as_given(value)
    if isinstance(value, list | tuple) and len(value) == len(shapes):
        value = dict(zip(shapes, value))
    if not isinstance(value, Mapping):
        return value
    found: dict[str, ArrayLike] = {}
    for name in (name for name in value if shapes.get(name)):
        entries = entries_of(value[name], shapes[name], f"{what}[{name!r}]", batch_dims)
        found |= dict(zip(entry_names(name, shapes[name]), entries))
    return found | {name: entry for name, entry in value.items() if not shapes.get(name)}


def entries_of(value: ArrayLike, shape: tuple[int, ...], what: str, batch_dims: Sequence[object]) -> list[ArrayLike]:
    if value is None:
        return [None] * math.prod(shape)
    unit, places = unit_of(value), list(np.ndindex(shape))
    if is_labelled(value):
        dims = [dim for dim in value.dims if dim not in batch_dims][-len(shape) :]
        own = tuple(value.sizes[dim] for dim in dims)
    else:
        value = as_unread(stripped(value, what), what)
        own = tuple(value.shape[-len(shape) :])
    if any(length not in (1, full) for length, full in zip(own[::-1], shape[::-1])):
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{what} has shape {tuple(value.shape)}, but it must broadcast against (..., {wanted})")
    keys = [tuple(i % length for i, length in zip(place[len(shape) - len(own) :], own)) for place in places]
    if is_labelled(value):
        return [value.isel(dict(zip(dims, key)), drop=True) for key in keys]
    value = value if hasattr(value, "dask") else as_array(value, what)
    return [quantity(value[(..., *key)], unit) for key in keys]


def _masks(given: Masks, shapes: Shapes, dims: Sequence[object]) -> Masks:
    flags = given.flags
    if not isinstance(flags, Mapping) and flags.shape[-1] == len(shapes):
        whole = dict(zip(shapes, entries_of(flags, (len(shapes),), "fixed", dims)))
        return Masks({entry: whole[name] for name in shapes for entry in entry_names(name, shapes[name])})
    return Masks(_by_entry(flags, shapes, "fixed", dims))


def _prior(prior: Prior, shapes: Shapes, dims: Sequence[object]) -> Prior:
    if not isinstance(prior, Mapping):
        return prior
    pairs = check_table(prior).items()
    means, sds = (_by_entry({name: pair[i] for name, pair in pairs}, shapes, "prior", dims) for i in (0, 1))
    return {name: (means[name], sds[name]) for name in means}


def _with_entries(chosen: Fixed, shapes: Shapes) -> Fixed:
    """Positions count the entries, and booleans may be for them or for whole parameters."""
    if chosen is None or isinstance(chosen, Mapping | int | np.integer):
        return chosen
    if is_mask(chosen):
        flags = zip(chosen, shapes.values())
        is_by_array = np.shape(chosen) == (len(shapes),)
        return [bool(flag) for flag, shape in flags for _ in range(math.prod(shape))] if is_by_array else chosen
    items = [chosen] if isinstance(chosen, str) else chosen
    return [e for item in items for e in (entry_names(item, shapes.get(item, ())) if isinstance(item, str) else [item])]
