"""Whether a model means the same without its arguments' units as with them. It is asked once, at the start."""

from collections.abc import Sequence

import numpy as np

from .._backend import Foreign
from .._inputs.arrays import ArrayLike, as_array, shape_of, to_numpy
from .._inputs.calls import FitCall, Model
from .._inputs.containers.masks import masked_as_nan
from .._inputs.containers.quantities import Unit, conversion, expressed, quantity, stripped, unit_of
from .._inputs.predictors import Whole, form_of, has_whole, is_several, is_stack, members_of, pack
from .parameters.starts import first_entry, trial_arguments

_AGREEMENT = 1e-5  # two spellings of one function differ by rounding, and two units by far more


def check_model_units(given: FitCall, plain: FitCall, x_units: Sequence[Unit | None], y_unit: Unit | None) -> None:
    """`plain` is the call without its units, and with the observations last."""
    model, start = trial_arguments(given)
    x = plain.x
    core = 2 if not (is_several(x) or has_whole(x)) and is_stack(shape_of(x, "x"), shape_of(plain.y, "y")) else 1
    members = [(m.array, m.array.ndim) if isinstance(m, Whole) else (m, core) for m in members_of(x)]
    parts = [masked_as_nan(first_entry(array, axes, "x")) * 1.0 for array, axes in members]
    units = [x_units[min(i, len(x_units) - 1)] for i in range(len(parts))]
    numbers = [stripped(entry, "p0") for entry in start]
    fitted = _tried(model, pack(form_of(x), parts), numbers)
    if fitted is None:  # the fit itself will say why
        return
    meant = _tried(model, pack(form_of(x), list(map(quantity, parts, units))), start)
    if unit_of(fitted) is not None:
        meant = fitted if meant is None else meant
    if meant is None:
        is_same = not _takes_sine_of_degrees(model, form_of(x), parts, units, numbers)
    else:
        says_its_unit = unit_of(fitted) is not None or any(unit_of(entry) is not None for entry in start)
        is_same = _agree(fitted, meant, y_unit if says_its_unit else None)
    if not is_same:
        named = ", ".join(sorted({str(u) for u in (*units, y_unit, *map(unit_of, (*start, fitted))) if u is not None}))
        raise ValueError(
            f"the model gives other values without the units ({named}) than with them, and lsqx fits plain numbers. "
            "Convert x and p0 to one consistent set of units, with angles in radians and the result in y's unit, or "
            "pass plain numbers"
        )


def _tried(model: Model, x: ArrayLike, params: Sequence[ArrayLike]) -> Foreign:
    try:
        with np.errstate(all="ignore"):
            return model(x, *params)
    except Exception:
        return None


def _agree(fitted: Foreign, meant: Foreign, y_unit: Unit | None) -> bool:
    if unit_of(meant) is not None and y_unit is not None and conversion(unit_of(meant), y_unit) is not None:
        meant = expressed(meant, y_unit, "the model's result")
    a, b = (to_numpy(as_array(result, "the model's result")) for result in (fitted, meant))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=_AGREEMENT, atol=0, equal_nan=True))


class _WatchedForUnits(np.ndarray):
    """It notes when a value made from it is taken for an angle in radians."""

    seen: list[bool]

    def __array_finalize__(self, source: object) -> None:
        self.seen = getattr(source, "seen", [])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Foreign, **options: Foreign) -> Foreign:
        self.seen.append(ufunc in (np.sin, np.cos, np.tan) or (ufunc is np.exp and np.iscomplexobj(self)))
        options.pop("out", None)
        result = np.asarray(getattr(ufunc, method)(*map(np.asarray, inputs), **options))
        if ufunc in (np.radians, np.deg2rad):
            return result
        watched = result.view(_WatchedForUnits)
        watched.seen = self.seen
        return watched


def _takes_sine_of_degrees(
    model: Model, form: Foreign, parts: Sequence[np.ndarray], units: Sequence[Unit | None], params: Sequence[ArrayLike]
) -> bool:
    """For a model that refuses units. Only an angle has a unit that a plain function cares about."""
    is_angle = [unit is not None and conversion(unit, "rad") not in (None, (1, 0)) for unit in units]
    watched = [np.asarray(part).view(_WatchedForUnits) if flag else part for part, flag in zip(parts, is_angle)]
    _tried(model, pack(form, watched), params)
    return any(any(part.seen) for part in watched if isinstance(part, _WatchedForUnits))
