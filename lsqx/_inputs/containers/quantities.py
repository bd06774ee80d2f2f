"""The units of astropy, pint and unyt."""

from typing import NamedTuple

import numpy as np

from ..._backend import Foreign
from .kinds import as_nest, attribute, derives_from, is_bare, is_labelled, library_of
from .masks import unwrapped

Unit = Foreign  # one of those libraries', or its name
_LIBRARIES = ("astropy", "pint", "unyt")


def unit_of(value: Foreign) -> Unit | None:
    """For a nest, the first that it holds."""
    nest = as_nest(value)
    if nest is not None:
        return None if is_bare(nest) else next((unit for unit in map(unit_of, nest) if unit is not None), None)
    for unit in (attribute(value, "unit"), attribute(value, "units")):
        if library_of(unit) in _LIBRARIES:
            return unit
    holds_another = is_labelled(value) or isinstance(value, np.ma.MaskedArray)
    return unit_of(value.data) if holds_another else None


def stated_unit(value: Foreign) -> str | None:
    """The attribute that netCDF and xarray keep one in, as mere text."""
    attributes: Foreign = attribute(value, "attrs")
    text = attributes.get("units") if hasattr(attributes, "get") else attribute(value, "units")
    return text if isinstance(text, str) else None


def quantity(values: Foreign, unit: Unit | None) -> Foreign:
    """Multiplying would not do for degrees Celsius."""
    return values if unit is None else type(1 * unit)(values, unit)


class Conversion(NamedTuple):
    factor: float
    offset: float  # between temperature scales


def conversion(unit: Unit, to: Unit) -> Conversion | None:
    """None if they measure different things. `to` may be a name, or another library's."""
    if str(unit) == str(to):
        return Conversion(1.0, 0.0)
    try:
        to = to if library_of(to) == library_of(unit) else unit_of(type(1 * unit)(1, str(to)))
        step, other = (quantity(1.0, u) - quantity(0.0, u) for u in (unit, to))
        factor = float(unwrapped(step.to(unit_of(other))))
    except (TypeError, ValueError, AttributeError, ArithmeticError):
        return None
    try:
        return Conversion(factor, float(unwrapped(quantity(0.0, unit).to(to))))
    except (TypeError, ValueError):  # a difference, such as the error of a magnitude
        return Conversion(factor, 0.0)


def expressed(value: Foreign, to: Unit, name: str, is_difference: bool = False) -> Foreign:
    """The numbers of `value` in the unit `to`. Plain numbers are taken to be in it."""
    nest, unit = as_nest(value), unit_of(value)
    if unit is None:
        return value
    if nest is not None:
        return [expressed(item, to, name, is_difference) for item in nest]
    change = conversion(unit, to)
    if change is None:
        raise ValueError(f"{name} has the unit {unit}, which does not convert to {to}; give it in {to}")
    numbers = unwrapped(value)
    numbers = numbers if change.factor == 1 else numbers * change.factor
    return numbers if is_difference or change.offset == 0 else numbers + change.offset


def stripped(value: Foreign, name: str) -> Foreign:
    """In its own unit."""
    return expressed(value, unit_of(value), name)


def as_deviation(value: Foreign) -> Foreign:
    """astropy's variances and inverse variances, as the standard deviations that `sigma` means."""
    if not derives_from(value, "NDUncertainty"):
        return value
    power = {"std": 1, "var": 0.5, "ivar": -0.5}.get(value.uncertainty_type)
    if power is None:
        raise TypeError("sigma is an uncertainty of unknown type; pass standard deviations")
    with np.errstate(divide="ignore", invalid="ignore"):
        return value if power == 1 else quantity(value.array**power, value.unit and value.unit**power)
