"""The rows that `lstsq` and `NormalEquations.add` are given, made plain."""

from ..arrays import shape_of
from ..calls import Equations
from ..containers.kinds import is_bare_argument
from .given import Given, unit_names
from .labels import warn_of_other_order, without_labels
from .ragged import with_equal_lengths
from .readings import warn_of_readings_of_weighting
from .units import Carried, units_named, warn_of_stated_units, without_units


def are_bare(equations: Equations) -> bool:
    """Then there are no containers to take apart, which in a small call would take as long as solving it."""
    arrays = (equations.A, equations.b, *equations.weighting, equations.conjugate, equations.columns)
    return all(map(is_bare_argument, arrays))


def plain_equations(equations: Equations) -> tuple[Equations, Given]:
    equations.weighting.check_choice()
    column_dim, units = None, list[Carried]()
    if not are_bare(equations):
        warn_of_stated_units(equations)
        warn_of_other_order(equations)
        equations, column_dim = without_labels(equations)
        equations, units = without_units(with_equal_lengths(equations))
    if equations.weighting.sigma is not None or equations.weighting.where is not None:
        warn_of_readings_of_weighting(equations.weighting, shape_of(equations.b, "b"))
    of_design, of_rhs = (unit_names(units_named(units, name)) for name in ("A", "b"))
    given = Given(of_design, of_rhs, column_dim=column_dim, has_conjugate=equations.conjugate is not None)
    return equations, given
