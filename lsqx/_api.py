"""`fit` and `lstsq`: from labelled or lazy arguments down to the solver that suits the model."""

from typing import Any

from ._adapters.arguments import holds, map_arrays
from ._adapters.labelled import solve_labelled
from ._adapters.lazy import solve_lazily
from ._backend import backend_of, on_its_device
from ._bases.fitting import fit_basis, is_basis
from ._inputs.arrays import as_array
from ._inputs.progress import reporting
from ._linear.lstsq import solve_rows
from ._linear.normal_equations import accumulator_for, has_spread_rows
from ._nonlinear.fit import fit_model
from ._result.fit import Fit


@on_its_device
def fit(
    model: Any,
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    jac: Any = None,
    method: str = "lm",
    tol: Any = None,
    max_iter: Any = None,
    dtype: Any = None,
    backend: str | None = None,
    compile: bool | None = None,
    workers: int | None = None,
    progress: Any = None,
    dim: Any = None,
) -> Fit:
    """Fit `model(x, a, b, ...)`, or a basis, to each curve of `y`, `(..., m)`.

    A mistake in the call raises. Trouble in the data sets that problem's `status`, and NaN is a missing observation.

    - `x`: an array that broadcasts against `y`, or a tuple of them for several predictors and per-problem constants.
    - `p0`: a dict by name, a sequence with an entry for each parameter (numbers or batch-shaped arrays), or an array
      `(..., n)`. A complex start makes its parameter complex. A basis needs none, nor a model with `guess(x, y)`.
    - `sigma`: known standard deviations, which make the covariance absolute.
    - `weights`: relative inverse variances. With them, or with neither, the covariance is scaled by `chi2 / dof`.
    - `where`: booleans that are false for the observations to leave out.
    - `bounds`: `(lower, upper)`, each a number or in a form of `p0`; or `{name: (lower, upper)}`, with `None` for open.
    - `fixed`: the names or positions of the parameters to hold at `p0`.
    - `constraints`: `(C, d)`, which means `C @ params = d`.
    - `loss`: `linear`; `soft_l1`, `huber`, `cauchy` or `arctan`, which discount weighted residuals beyond
      `loss_scale`; or `poisson`, for counts.
    - `jac`: `jac(x, a, b, ...)`, returning `(..., m, n)` or a tuple of columns. Without it, derivatives are automatic.
    - `method`: `lm` or `gauss-newton`. A basis also takes the methods of `lstsq`.
    - `tol`: the fraction of the cost that may remain to be gained: 1e-10 in float64 and 1e-6 in float32 by default.
      At 0 the fit runs to the limit of the precision.
    - `max_iter`: the most steps for each problem, over all attempts; 1000 by default.
    - `dtype`: the working precision, float64 by default wherever the backend has it.
    - `backend`: `"numpy"`, `"jax"` or `"cupy"`, to send host data through that library in chunks.
    - `compile`: whether to compile the solver for this model, which needs the `fast` extra. `None` does so where the
      batch is large enough to repay it. `True` does so, or raises with the reason. `False` does not.
    - `workers`: the threads to use on a CPU; all cores by default, and one inside Dask.
    - `progress`: `True` for a bar, or a function that gets `(done, total)`.
    - `dim`: for xarray, the name or names of the dimensions along which the observations lie.
    """
    arguments = {key: value for key, value in dict(locals()).items() if key != "dim"}
    if dim is not None or holds("xarray", y, 0):
        return solve_labelled(_fit_unlabelled, arguments, dim)
    return _fit_unlabelled(**arguments)


def _fit_unlabelled(**arguments: Any) -> Fit:
    return solve_lazily(_fit_in_memory, arguments) if holds("dask", arguments) else _fit_in_memory(**arguments)


def _fit_in_memory(model: Any, progress: Any = None, **arguments: Any) -> Fit:
    if tuple(getattr(arguments["y"], "shape", ()))[-1:] == (0,):
        arguments = map_arrays(_one_missing_observation, arguments)
    with reporting(progress) as report:
        return (fit_basis if is_basis(model) else fit_model)(model, progress=report, **arguments)


def _one_missing_observation(name: str, value: Any, axes: tuple[str, ...]) -> Any:
    """Stands for none, so that the problems end as `NO_DATA`."""
    array = as_array(value, name)
    if axes != ("row",) or tuple(array.shape[-1:]) != (0,):
        return value
    backend, shape = backend_of(array), (*array.shape[:-1], 1)
    return (
        backend.full(shape, False, array, backend.xp.bool)
        if name == "where"
        else backend.full(shape, float("nan"), array, backend.xp.float32)
    )


@on_its_device
def lstsq(
    A: Any,
    b: Any,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    conjugate: Any = None,
    constraints: Any = None,
    method: str = "auto",
    rcond: Any = None,
    dtype: Any = None,
    backend: str | None = None,
    compile: bool | None = None,
    workers: int | None = None,
) -> Fit:
    """Solve `A @ x ≈ b`, for `A` of shape `(..., m, n)` and `b` of shape `(..., m)`.

    Many right-hand sides are a batch of `b` with one `A`, which is factorised once. Where the rank is deficient, the
    solution is the one of least norm.

    - `conjugate`: a matrix `B`, for the complex equations `A @ z + B @ conj(z) ≈ b`.
    - `method`: `cholesky` is fastest; `qr` and `svd` do not square the condition number; `refine` reaches the exact
      solution of the stored problem. `auto` takes the fast way, and redoes the problems that need a stabler one.
    - `rcond`: a column is dependent when the sine of its angle to the others is no larger. By default it is the level
      of rounding in the precision that `A` came in.

    The other arguments are those of `fit`.
    """
    arguments = {key: value.data if hasattr(value, "dims") else value for key, value in dict(locals()).items()}
    if holds("dask", arguments):
        return solve_lazily(solve_rows, arguments)
    if has_spread_rows(arguments["A"], arguments["b"]):
        rows = {key: arguments[key] for key in ("A", "b", "sigma", "weights", "where", "conjugate")}
        return accumulator_for(method, dtype, **rows).solve(constraints=constraints, rcond=rcond)
    return solve_rows(**arguments)
