"""`fit`, `Fitter`, `lstsq` and `least_squares`: from their arguments down to the solver that suits them."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ._adapters.fitter.forms import Forms
from ._adapters.fitter.held import Held, as_it_is, check_held, with_functions_of
from ._adapters.in_memory import fit_in_memory, lstsq_in_memory
from ._adapters.intake import (
    has_bare_vectors,
    is_bare_call,
    with_bare_names,
    with_plain_arrays,
    with_plain_names,
    with_settled_stack,
    with_table,
)
from ._adapters.labelled.call import fit_labelled
from ._adapters.libraries.call import as_read
from ._adapters.walks.calls import fit_on, lstsq_on, lstsq_sparse, walk_for
from ._backend import DType, on_its_device
from ._driver import Progress
from ._inputs.arrays import ArrayLike
from ._inputs.calls import (
    Equations,
    Execution,
    FitCall,
    Fixed,
    Function,
    LinearOptions,
    LstsqCall,
    Model,
    Prior,
    SolverOptions,
)
from ._inputs.containers.kinds import is_labelled, is_sparse
from ._inputs.intake.equations import are_bare, plain_equations
from ._inputs.intake.given import BARE
from ._inputs.likelihoods import Noise
from ._inputs.observations import Weighting
from ._linear.lstsq import solve_lstsq
from ._nonlinear.residuals.call import solve_residual
from ._public import Fit, as_fit
from ._result.fit import Result
from ._result.levels import check_level
from ._stored import public


@on_its_device
def fit(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    p0: ArrayLike = None,
    *,
    sigma: ArrayLike = None,
    weights: ArrayLike = None,
    noise_cov: ArrayLike = None,
    where: ArrayLike = None,
    shapes: Mapping[str, int | Sequence[int]] | None = None,
    bounds: ArrayLike = None,
    fixed: Fixed = None,
    tied: Mapping[str, Function] | None = None,
    shared: Fixed = None,
    constraints: ArrayLike = None,
    prior: Prior = None,
    loss: str | Noise = "linear",
    loss_scale: ArrayLike = 1.0,
    jac: Model | None = None,
    starts: int | None = None,
    intervals: float | None = None,
    method: str = "lm",
    tol: ArrayLike = None,
    max_iter: ArrayLike = None,
    dtype: DType = None,
    backend: str | None = None,
    compile: bool | None = None,
    workers: int | None = None,
    progress: Progress | bool | None = None,
    dim: Hashable | Sequence[Hashable] = None,
    axis: int | Sequence[int] | None = None,
) -> Fit:
    """Fit `model(x, a, b, ...)`, or a basis, to each curve of `y`, `(..., m)`.

    A mistake in the call raises. Trouble in the data sets that problem's `status`, and NaN is a missing observation.

    - `x`: an array that broadcasts against `y`, or a tuple of them for several predictors and per-problem constants.
      It may also be a table, such as a DataFrame, whose columns the model reads by name. An array that does not
      broadcast, such as bin edges, is passed whole, and is the same for all the problems.
    - `model` may also be one of lmfit's or astropy's, which brings its values, bounds, fixed flags and ties.
    - `p0`: a dict by name, a sequence with an entry for each parameter (numbers or batch-shaped arrays), or an array
      `(..., n)`. A complex start makes its parameter complex. A basis needs none, nor a model with `guess(x, y)` or
      with defaults; a guess also completes a dict. lmfit's `Parameters` bring their `vary`, `min`, `max` and
      `expr`.
    - `sigma`: known standard deviations, which make the covariance absolute.
    - `weights`: relative inverse variances. With them, or with neither, the covariance is scaled by `chi2 / dof`.
    - `noise_cov`: the known covariance of the observations, `(..., m, m)`, in place of those two.
    - `where`: booleans that are false for the observations to leave out.
    - `shapes`: `{"g": 27}` makes the parameter `g` an array. Its start and bounds broadcast against `(..., 27)`. The
      results list its entries as `g[0]`, `g[1]`, ..., and wherever a name is taken, `"g"` means all of them.
    - `bounds`: `(lower, upper)`, each a number or in a form of `p0`; or `{name: (lower, upper)}`, with `None` for open.
    - `fixed`: the names or positions of the parameters to hold at `p0`, or a boolean for each parameter. Booleans
      `(..., n)`, or `{name: booleans}`, make another choice in each problem.
    - `tied`: `{"b": lambda a: 2 * a}` gives `b` as a function of other parameters, which it takes by name. It needs no
      start, and has its value and error in the results. A name that the model does not take is only reported.
    - `shared`: the names or positions of the parameters that all the problems have in common. The batch is then one
      joint fit, whose errors include theirs, and whose noise level is pooled.
    - `constraints`: `(C, d)`, which means `C @ params = d`; SciPy's `LinearConstraint` or `NonlinearConstraint`; or a
      list of those. With complex parameters, a real `C` may have a column for each real part, as `cov` does.
    - `prior`: `{name: (mean, sd)}`, or a function of parameters by name that returns residuals in units of their
      standard deviations. Each counts as one more observation. It needs a known noise level.
    - `loss`: `linear`; `soft_l1`, `huber`, `cauchy` or `arctan`, which discount weighted residuals beyond
      `loss_scale`; `poisson`, for counts; or one of `lsqx.losses`.
    - `jac`: `jac(x, a, b, ...)`, returning `(..., m, n)` or a tuple of columns. Without it, derivatives are automatic.
    - `starts`: how many starts to try: `p0`, and others that are spread within the bounds, or around `p0` where a bound
      is open. Each problem keeps its lowest cost.
    - `intervals`: a confidence level, such as 0.95, at which to find each parameter's profile-likelihood limits.
    - `method`: `lm` or `gauss-newton`. A basis also takes the methods of `lstsq`.
    - `tol`: the fraction of the cost that may remain to be gained: 1e-10 in float64 and 1e-8 in float32 by default.
      At 0 the fit runs to the limit of the precision.
    - `max_iter`: the most steps for each problem, over all attempts; 1000 by default.
    - `dtype`: the working precision, float64 by default wherever the backend has it.
    - `backend`: `"numpy"`, `"jax"` or `"cupy"`, to send host data through that library in chunks.
    - `compile`: whether to compile the solver for this model, which needs the `fast` extra. `None` does so where the
      batch is large enough to repay it. `True` does so, or raises with the reason. `False` does not. JAX's arrays
      on a CPU get a kernel at any size unless it is `False`, and XLA's program where they cannot.
    - `workers`: the threads to use on a CPU; all cores by default, and one inside Dask.
    - `progress`: `True` for a bar, or a function that gets `(done, total)`.
    - `dim`: for xarray, the name or names of the dimensions along which the observations lie.
    - `axis`: the axis or axes of `y` along which they lie, if not the last. `x`, `sigma`, `weights` and `where` then
      have as many axes as `y`, or the shape of the observations alone. The model sees several axes flattened, unless
      it works on the image as a whole.
    """
    level = None if intervals is None else check_level(intervals)
    call = FitCall(
        model,
        x,
        y,
        p0,
        Weighting(sigma, weights, where, noise_cov),
        SolverOptions(
            bounds,
            fixed,
            constraints,
            loss,
            loss_scale,
            jac,
            method,
            tol,
            max_iter,
            starts,
            shared,
            level,
            tied=tied,
            prior=prior,
        ),
        Execution(dtype, backend, compile, workers, progress),
    )
    return as_fit(_fit(call, shapes, dim, axis))


def _fit(call: FitCall, shapes: object, dim: Hashable | Sequence[Hashable], axis: object) -> Result:
    if shapes is None and dim is None and axis is None and is_bare_call(call) and has_bare_vectors(call):
        return fit_in_memory(with_bare_names(call))._with_given(BARE)
    call = with_table(with_plain_names(call, shapes, may_change_model=True))
    if dim is not None or is_labelled(call.y):
        return fit_labelled(lambda plain, image: _fit_unlabelled(plain, -1, image), call, dim, axis)
    return _fit_unlabelled(call, axis)


def _fit_unlabelled(call: FitCall, axis: object, image: tuple[int, ...] = ()) -> Result:
    call, given = with_plain_arrays(call, axis, image)
    walk = walk_for(call)
    return (fit_in_memory(call) if walk is None else fit_on(walk, with_settled_stack(call)))._with_given(given)


@public
class Fitter:
    """`fit` with one model and one `x`, for many calls: `fitter(y, p0=None, *, sigma=None, weights=None, where=None)`.

    The `options` are those of `fit`. A call gives what `fit` would, for any batch, and what it brings takes the place
    of the fitter's own `p0`, `sigma`, `weights` or `where`. The first call with each form of data checks, records and
    compiles, at any size of batch unless `compile=False`. Later ones take little more than the kernel's own time.

    It keeps copies of the arguments and of what the model reads, so later changes do not reach it. If the model changes
    through what cannot be copied, such as a file, it warns. It can be called from several threads, and pickled if its
    model can.
    """

    def __init__(self, model: Model, x: ArrayLike, p0: ArrayLike = None, **options: Any) -> None:
        for name in options.keys() - _OPTIONS.keys():
            raise TypeError(f"Fitter() got an unexpected keyword argument {name!r}")
        given = _OPTIONS | options
        given["intervals"] = None if given["intervals"] is None else check_level(given["intervals"])
        parts: list[Any] = [
            kind(**{name: given[name] for name in inspect.signature(kind).parameters if name in given})
            for kind in (Weighting, SolverOptions, Execution)
        ]
        held = Held(as_read(FitCall(model, x, None, p0, *parts)), *map(given.get, Held._fields[1:]))
        check_held(held)
        self.__setstate__(held._asdict())

    @on_its_device
    def __call__(
        self,
        y: ArrayLike,
        p0: ArrayLike = None,
        *,
        sigma: ArrayLike = None,
        weights: ArrayLike = None,
        where: ArrayLike = None,
    ) -> Fit:
        given = {"y": y}
        for name, value in (("p0", p0), ("sigma", sigma), ("weights", weights), ("where", where)):
            if value is not None:
                given[name] = value
        return as_fit(self._forms.fit(given))

    def __getstate__(self) -> dict[str, Any]:
        return self._state | {"witness": self._forms.witness}

    def __copy__(self, memo: object = None) -> "Fitter":
        return self

    __deepcopy__ = __copy__

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = Held(*map(state.__getitem__, Held._fields))
        held, data = as_it_is(given, state.get("data"))
        self._forms = Forms(held, _fit, state.get("witness"))
        self._state: dict[str, Any] = with_functions_of(given, held)._asdict() | {"data": data}

    def __repr__(self) -> str:
        model = self._state["call"].model
        return f"Fitter({getattr(model, '__name__', None) or type(model).__name__})"


_OPTIONS = {name: p.default for name, p in inspect.signature(fit).parameters.items() if p.kind == p.KEYWORD_ONLY}


@on_its_device
def lstsq(
    A: ArrayLike,
    b: ArrayLike,
    *,
    sigma: ArrayLike = None,
    weights: ArrayLike = None,
    noise_cov: ArrayLike = None,
    where: ArrayLike = None,
    conjugate: ArrayLike = None,
    bounds: ArrayLike = None,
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

    - `A` may be a sparse matrix of SciPy's or CuPy's. With many unknowns, errors are found when they are read.
    - `conjugate`: a matrix `B`, for the complex equations `A @ z + B @ conj(z) ≈ b`.
    - `bounds`: `(lower, upper)`, each a number or an array `(..., n)`. The solution is the exact minimum between them.
      Where the rank is deficient, the unknowns that a bound holds count as fixed.
    - `constraints`: as for `fit`, but linear.
    - `method`: `cholesky` is fastest; `qr` and `svd` do not square the condition number; `refine` reaches the exact
      solution of the stored problem. `auto` takes the fast way, and redoes the problems that need a stabler one.
    - `rcond`: a column is dependent when the sine of its angle to the others is no larger. By default it is the level
      of rounding in the precision that `A` came in.

    The other arguments are those of `fit`. xarray's arrays are aligned by the names of their dimensions.
    """
    equations, given = plain_equations(Equations(A, b, Weighting(sigma, weights, where, noise_cov), conjugate))
    options = LinearOptions(method, constraints, rcond, bounds)
    call = LstsqCall(equations, options, Execution(dtype, backend, compile, workers))
    if constraints is None and bounds is None and are_bare(equations):
        return as_fit(solve_lstsq(call)._with_given(given))
    call = call.map_arrays(lambda name, value, axes: value.data if is_labelled(value) else value)
    walk = None if is_sparse(A) else walk_for(call)
    result = lstsq_sparse(call) if is_sparse(A) else lstsq_in_memory(call) if walk is None else lstsq_on(walk, call)
    return as_fit(result._with_given(given))


@on_its_device
def least_squares(
    residual: Model,
    p0: ArrayLike,
    args: tuple[ArrayLike, ...] = (),
    *,
    sigma: ArrayLike = None,
    bounds: ArrayLike = None,
    fixed: Fixed = None,
    constraints: ArrayLike = None,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    jac: Model | None = None,
    jac_sparsity: ArrayLike = None,
    starts: int | None = None,
    method: str = "lm",
    tol: ArrayLike = None,
    max_iter: ArrayLike = None,
    dtype: DType = None,
    has_aux: bool = False,
) -> Fit:
    """Minimise `sum(residual(p, *args)**2)` for one problem.

    On JAX, `p0`, `args` and the residual may be pytrees, such as Equinox's modules; `params` and `stderr` then have the
    structure of `p0`, and `jax.vmap` makes a batch. Elsewhere `p0` and the residual are arrays. `cov`, `constraints`,
    positions in `fixed` and the columns of `jac(p, *args)`, which is `(m, n)`, follow the flattened parameters.

    - `sigma`: the known standard deviations of the residuals, laid out as those are. They make the covariance absolute.
    - `jac_sparsity`: a matrix `(m, n)`, sparse or not, which is zero wherever the Jacobian always is. With it, or with
      a `jac` that returns a sparse matrix, a problem of many unknowns is solved by a sparse factor, on the host.
    - `bounds`: each side is a number or is laid out as `p0`. For a pytree it may also be `{name: (lower, upper)}`.
    - `fixed`: for a pytree, also a tree of booleans.
    - `has_aux`: the residual returns a pair, whose second member, at the solution, is the result's `aux`.

    The other arguments are those of `fit`, except that the loss cannot be a likelihood.
    """
    options = SolverOptions(bounds, fixed, constraints, loss, loss_scale, jac, method, tol, max_iter, starts)
    return as_fit(solve_residual(residual, p0, args, options, sigma, jac_sparsity, dtype, has_aux))
