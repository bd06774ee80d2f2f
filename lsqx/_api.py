"""`fit` and `lstsq`: from labelled or lazy arguments down to the solver that suits the model."""

from collections.abc import Hashable, Sequence

from ._adapters.blocks import is_lazy
from ._adapters.in_memory import fit_in_memory, lstsq_in_memory
from ._adapters.labelled import fit_labelled, is_labelled
from ._adapters.lazy import fit_lazily, lstsq_lazily
from ._backend import DType, on_its_device
from ._driver import Progress
from ._inputs.arrays import ArrayLike
from ._inputs.calls import Equations, Execution, FitCall, Fixed, LinearOptions, LstsqCall, Model, SolverOptions
from ._inputs.observations import Weighting
from ._result.fit import Fit


@on_its_device
def fit(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    p0: ArrayLike = None,
    *,
    sigma: ArrayLike = None,
    weights: ArrayLike = None,
    where: ArrayLike = None,
    bounds: ArrayLike = None,
    fixed: Fixed = None,
    constraints: ArrayLike = None,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    jac: Model | None = None,
    method: str = "lm",
    tol: ArrayLike = None,
    max_iter: ArrayLike = None,
    dtype: DType = None,
    backend: str | None = None,
    compile: bool | None = None,
    workers: int | None = None,
    progress: Progress | bool | None = None,
    dim: Hashable | Sequence[Hashable] = None,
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
    - `tol`: the fraction of the cost that may remain to be gained: 1e-10 in float64 and 1e-8 in float32 by default.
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
    call = FitCall(
        model,
        x,
        y,
        p0,
        Weighting(sigma, weights, where),
        SolverOptions(bounds, fixed, constraints, loss, loss_scale, jac, method, tol, max_iter),
        Execution(dtype, backend, compile, workers, progress),
    )
    return fit_labelled(_fit_unlabelled, call, dim) if dim is not None or is_labelled(y) else _fit_unlabelled(call)


def _fit_unlabelled(call: FitCall) -> Fit:
    return fit_lazily(call) if is_lazy(call) else fit_in_memory(call)


@on_its_device
def lstsq(
    A: ArrayLike,
    b: ArrayLike,
    *,
    sigma: ArrayLike = None,
    weights: ArrayLike = None,
    where: ArrayLike = None,
    conjugate: ArrayLike = None,
    constraints: ArrayLike = None,
    method: str = "auto",
    rcond: ArrayLike = None,
    dtype: DType = None,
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
    call = LstsqCall(
        Equations(A, b, Weighting(sigma, weights, where), conjugate),
        LinearOptions(method, constraints, rcond),
        Execution(dtype, backend, compile, workers),
    ).map_arrays(lambda name, value, axes: value.data if hasattr(value, "dims") else value)
    return lstsq_lazily(call) if is_lazy(call) else lstsq_in_memory(call)
