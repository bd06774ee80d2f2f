"""The arguments `p0`, `bounds` and `fixed`, in all their forms, as arrays (..., real unknowns)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Array, backend_of
from .._inputs.arrays import (
    ArrayLike,
    as_array,
    dtype_of,
    is_complex,
    shape_of,
    to_numpy,
)
from .._inputs.calls import Fixed, Masks
from .._inputs.containers.kinds import is_list_of_reals
from .._inputs.intake.per_parameter import as_mapping, check_bounds, real_form
from .._inputs.limits import check_unknown_count
from .._model.called import as_parameters
from .._model.signature import Signature


class Unknowns(NamedTuple):
    names: tuple[str, ...]
    complex_params: tuple[bool, ...]
    free: tuple[bool, ...]  # for each real unknown, whether it may move
    arrays: dict[str, Array]  # p0; lower and upper if there are bounds; and fixed if that differs between problems

    def first_start(self) -> list[Array]:
        """The first problem's parameters, on the host. Ones stand for what is not known, or not finite."""

        def first(key: str, absent: float) -> np.ndarray:
            array = self.arrays.get(key)
            if array is None or backend_of(array).is_traced(array) or 0 in array.shape:
                return np.full(len(self.free), absent)
            return NUMPY.cast(to_numpy(array[(0,) * (array.ndim - 1) + (...,)]), np.dtype(float))

        start = np.nan_to_num(first("p0", 1.0), nan=1.0, posinf=1.0, neginf=1.0)
        start = np.fmin(np.fmax(start, first("lower", -np.inf)), first("upper", np.inf))
        return as_parameters(start, self.complex_params)


def is_list_of_starts(p0: Sequence[ArrayLike], signature: Signature) -> bool:
    """One for each problem, rather than an entry for each parameter."""
    if signature.accepts(len(p0)):
        return False
    lengths = {(shape_of(entry, "p0") or (0,))[-1] for entry in p0}
    return len(lengths) == 1 and signature.accepts(min(lengths))


def check_start(p0: ArrayLike, signature: Signature) -> tuple[tuple[str, ...], Array | list[Array]]:
    """The names, and the start as an array (..., n) or with an entry for each parameter."""
    if is_list_of_reals(p0) and signature.accepts(len(p0)):
        return signature.names_for_count(len(p0)), np.array(p0, float)
    named = as_mapping(p0)
    if named is not None:
        names = signature.names_for_keys(list(named))
        return names, [as_array(named[name], f"p0[{name!r}]") for name in names]
    if isinstance(p0, list | tuple) and not is_list_of_starts(p0, signature):
        return signature.names_for_count(len(p0)), [as_array(entry, "p0") for entry in p0]
    start = as_array(p0, "p0")
    start = start[None] if start.ndim == 0 else start
    if start.ndim > 1 and not signature.accepts(start.shape[-1]):
        raise ValueError(
            f"p0 has shape {tuple(start.shape)}, but its last axis must hold the model's parameters: "
            f"({', '.join(signature.positional)})"
        )
    return signature.names_for_count(start.shape[-1]), start


def check_unknowns(
    names: tuple[str, ...], start: Array | list[Array], bounds: ArrayLike, fixed: Fixed, is_dense: bool = True
) -> Unknowns:
    flags = tuple(map(is_complex, start)) if isinstance(start, list) else (is_complex(start),) * len(names)
    check_unknown_count(len(flags) + sum(flags), is_dense)
    held, masks = (
        _check_masks(fixed.flags, names, flags) if isinstance(fixed, Masks) else (fixed_positions(fixed, names), {})
    )
    free = tuple([i not in held for i, flag in enumerate(flags) for _ in range(1 + flag)])
    arrays = {"p0": real_form(start, flags, "p0")} | check_bounds(bounds, names, flags) | masks
    return Unknowns(names, flags, free, arrays)


def _check_masks(given: ArrayLike, names: tuple[str, ...], flags: Sequence[bool]) -> tuple[set[int], dict[str, Array]]:
    """The positions that are fixed for all the problems alike; and the operand for the others, if there are any."""
    if isinstance(given, Mapping):
        for name in given.keys() - set(names):
            raise ValueError(f"fixed lists {name!r}, but the {len(names)} parameters are {', '.join(names)}")
        entries = [as_array(given.get(name, False), "fixed") for name in names]
    else:
        array = as_array(given, "fixed")
        if tuple(array.shape[-1:]) != (len(names),):
            raise ValueError(
                f"fixed has shape {tuple(array.shape)}, but the {len(names)} parameters are {', '.join(names)}"
            )
        entries = [array[..., i] for i in range(len(names))]
    if any(dtype_of(entry).kind != "b" for entry in entries):
        raise TypeError("fixed must list names or positions, or hold booleans; the values go in p0")
    is_alike = [entry.ndim == 0 and backend_of(entry).has_values(entry) for entry in entries]
    held = {i for i, entry in enumerate(entries) if is_alike[i] and to_numpy(entry)}
    if all(is_alike):
        return held, {}
    return held, {
        "fixed": real_form(entries, flags, "fixed") > 0 if isinstance(given, Mapping) or any(flags) else array
    }


def is_mask(fixed: ArrayLike) -> bool:
    if hasattr(fixed, "dtype") and fixed.ndim > 0:
        return dtype_of(as_array(fixed, "fixed")).kind == "b"
    return isinstance(fixed, list | tuple) and bool(fixed) and all(isinstance(item, bool | np.bool_) for item in fixed)


def fixed_positions(fixed: Fixed, names: tuple[str, ...], what: str = "fixed") -> set[int]:
    if fixed is None:
        return set()
    if isinstance(fixed, Mapping):
        raise TypeError(f"{what} must list names or positions; their values go in p0")
    if is_mask(fixed):
        mask = to_numpy(as_array(fixed, "fixed"))
        if mask.shape != (len(names),):
            raise ValueError(f"{what} has shape {mask.shape}, but the {len(names)} parameters are {', '.join(names)}")
        return set(np.flatnonzero(mask).tolist())
    positions = set()
    for item in [fixed] if isinstance(fixed, str | int | np.integer) else fixed:
        if isinstance(item, bool | np.bool_) or not isinstance(item, str | int | np.integer):
            raise TypeError(f"{what} must list names or positions, or hold a boolean for each parameter, not {item!r}")
        if item not in names and (isinstance(item, str) or not -len(names) <= item < len(names)):
            raise ValueError(f"{what} lists {item!r}, but the {len(names)} parameters are {', '.join(names)}")
        positions.add(names.index(item) if isinstance(item, str) else int(item) % len(names))
    return positions
