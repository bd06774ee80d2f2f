from ._linear.lstsq import solve_rows as lstsq
from ._linear.normal_equations import NormalEquations
from ._linear.rows import separable
from ._nonlinear.fit import fit_model as fit
from ._nonlinear.least_squares import least_squares
from ._result.fit import Fit
from ._result.status import Status
