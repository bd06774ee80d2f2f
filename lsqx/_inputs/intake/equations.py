"""The rows that `lstsq` and `NormalEquations.add` are given, made plain."""

from ..arrays import shape_of
from ..calls import Equations
from .given import Given, unit_names
from .labels import warn_of_other_order, without_labels
from .ragged import with_equal_lengths
from .readings import warn_of_readings_of_weighting
from .units import units_named, warn_of_stated_units, without_units


def plain_equations(equations: Equations) -> tuple[Equations, Given]:
    equations.weighting.check_choice()
    warn_of_stated_units(equations)
    warn_of_other_order(equations)
    equations, column_dim = without_labels(equations)
    equations, units = without_units(with_equal_lengths(equations))
    if equations.weighting.sigma is not None or equations.weighting.where is not None:
        warn_of_readings_of_weighting(equations.weighting, shape_of(equations.b, "b"))
    of_design, of_rhs = (unit_names(units_named(units, name)) for name in ("A", "b"))
    given = Given(of_design, of_rhs, column_dim=column_dim, has_conjugate=equations.conjugate is not None)
    return equations, given
