"""`least_squares`: the door for a general residual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import NUMPY, Array, Operand, Site, backend_named, backend_of, find_site, jax_arrays_in, on_its_device
from .._inputs.arrays import as_array, beside, choose_precision, dtype_of, is_complex, like_kind
from .._inputs.constraints import check_constraints, check_real_constraints, constraint_operands
from .._record.symbols import Symbol
from .._result.fit import Fit
from .._result.reader import Reader
from .following import Prepared, Setting, follow_eagerly
from .objective import Objective
from .parameters import Unknowns, bounds_as_pair, check_unknowns
from .solver import check_settings, solve
from .traced import from_traces

_MOST_RECORDED = 30  # parameters; each has its own derivative of every operation


@dataclass(frozen=True)
class _ArrayLayout:
    """The parameters as one array of any shape."""

    shape: tuple[int, ...]

    def unflatten(self, values: Array) -> Array:
        shaped = backend_of(values).xp.reshape(values, (*values.shape[:-1], *self.shape))
        return shaped[()] if isinstance(shaped, np.ndarray) and shaped.ndim == 0 else shaped


@dataclass(frozen=True)
class _ResidualReader(Reader):
    layout: Any

    def structured(self, values: Array) -> Any:
        return self.layout.unflatten(values)


@on_its_device
def least_squares(
    residual: Callable[..., Any],
    p0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    jac: Callable[..., Any] | None = None,
    method: str = "lm",
    tol: Any = None,
    max_iter: Any = None,
    dtype: Any = None,
) -> Fit:
    """Minimise `sum(residual(p, *args)**2)` for one problem.

    On JAX, `p0`, `args` and the residual may be pytrees; `params` and `stderr` then have the structure of `p0`, and
    `jax.vmap` makes a batch. Elsewhere `p0` and the residual are arrays. `cov`, `constraints`, positions in `fixed`
    and the columns of `jac(p, *args)`, which is `(m, n)`, follow the flattened parameters. Each side of `bounds` is
    a number or is laid out as `p0`. The other arguments are those of `fit`, except that there is no Poisson loss.
    """
    settings = check_settings(loss, loss_scale, method, tol, max_iter)
    if loss == "poisson":
        raise ValueError("loss='poisson' needs the counts and the model apart: use fit")
    for name, function in (("residual", residual), ("jac", residual if jac is None else jac)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (p, *args), not {function!r}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    on_jax = jax_arrays_in((p0, args, bounds, constraints), (residual, jac))
    problem = _OnJax(p0, on_jax) if on_jax or isinstance(p0, dict) else _Eager(p0, args)
    unknowns = problem.unknowns(bounds, fixed)
    limits = check_constraints(constraints, len(unknowns.names))
    if not any(unknowns.complex_params):
        check_real_constraints(limits)
    site = find_site([*problem.placed, *unknowns.arrays.values(), *limits.values(), *settings.numbers.values()])
    precision = choose_precision(site, dtype, problem.start, problem.data)
    work = precision.work
    operands = {key: Operand(a, 1, work) for key, a in unknowns.arrays.items()} | constraint_operands(limits, work)
    if any(operand.batch for operand in operands.values()):
        raise ValueError("least_squares solves one problem, but bounds or constraints have batch axes")
    with site.entered():
        prepared, rows = problem.follow(residual, jac, args, unknowns, site, operands)
    if rows == 0:
        raise ValueError("residual returned no values")
    objective = Objective(
        prepared.curve, loss, (), prepared.is_complex, unknowns.complex_params, unknowns.wanted, True, True
    )
    operands |= prepared.constants | {"y": Operand(np.zeros(rows), 1, work)}
    solved = solve(objective, settings, operands, (), site, precision, prepared.route)
    return Fit(_ResidualReader(unknowns.names, unknowns.complex_params, problem.layout), *solved)


class _Eager:
    def __init__(self, p0: Any, args: tuple[Any, ...]) -> None:
        self.start = as_array(p0, "p0")
        self.data = [
            arg for arg in args if hasattr(arg, "dtype") and hasattr(arg, "device") and dtype_of(arg).kind in "fc"
        ]
        self.placed = [self.start, *self.data]
        self.layout = _ArrayLayout(tuple(self.start.shape) or (1,))

    def unknowns(self, bounds: Any, fixed: Any) -> Unknowns:
        flat = backend_of(self.start).xp.reshape(self.start, (-1,))
        if flat.shape[0] == 0:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        if bounds is not None and self.start.ndim > 1:
            sides = (s if s is None or isinstance(s, dict) else as_array(s, "bounds") for s in bounds_as_pair(bounds))
            bounds = [backend_of(s).xp.reshape(s, (-1,)) if hasattr(s, "shape") else s for s in sides]
        return check_unknowns(tuple(f"p{i}" for i in range(flat.shape[0])), flat, bounds, fixed)

    def follow(
        self,
        residual: Any,
        jac: Any,
        args: tuple[Any, ...],
        unknowns: Unknowns,
        site: Site,
        operands: dict[str, Operand],
    ) -> tuple[Prepared, int]:
        work, backend = operands["p0"].dtype, site.backend

        def vector(parts: list[Any]) -> Any:
            if isinstance(parts[0], Symbol):
                symbols = np.empty(len(parts), object)
                for i, part in enumerate(parts):
                    symbols[i] = part
                return symbols.reshape(self.layout.shape)
            values = np.array(parts) if backend_of(parts[0]) is NUMPY else backend.xp.stack(parts)
            return backend.xp.reshape(site.place(values, like_kind(work, values)), self.layout.shape)

        def flat_residual(_: list[Any], parts: list[Any]) -> Any:
            result = residual(vector(parts), *args)
            if isinstance(result, Symbol) or result is None:
                return result
            result = as_array(result, "residual's result")
            return backend_of(result).xp.reshape(result, (-1,))

        start = NUMPY.cast(backend_of(self.start).to_host(self.start), like_kind(work, self.start)).ravel()
        if "lower" in operands and not is_complex(start):
            start = np.clip(start, *(backend_of(a).to_host(a) for a in (operands[k].array for k in ("lower", "upper"))))
        first = flat_residual([], list(start))
        if first is None:
            raise TypeError("residual returned None, but an array was expected")
        own = {key: operands[key] for key in unknowns.arrays}
        symbolic = len(start) <= _MOST_RECORDED
        setting = Setting(site, own, (), (), first.shape[0], unknowns.complex_params, unknowns.wanted, symbolic)
        slopes = None if jac is None else lambda _, parts: jac(vector(parts), *args)
        return follow_eagerly(flat_residual, slopes, "residual", setting), first.shape[0]


class _OnJax:
    def __init__(self, p0: Any, arrays: list[Array]) -> None:
        backend = backend_named("jax")
        from .._backend.jax_backend.functions import TreeLayout

        self.layout = TreeLayout.of(p0)
        if not self.layout.names:
            raise ValueError("p0 is empty, but there must be at least one parameter")
        self.placed = arrays or [backend.xp.zeros(())]
        self.start = self.layout.flatten(p0)
        if backend_of(self.start) is NUMPY and self.start.dtype.kind not in "fc":
            self.start = self.start.astype(float)
        self.data = [array for array in arrays if dtype_of(array).kind in "fc"]
        self.start = beside(self.start, self.placed[0]) if backend_of(self.start) is NUMPY else self.start

    def unknowns(self, bounds: Any, fixed: Any) -> Unknowns:
        layout, xp = self.layout, backend_of(self.start).xp
        if bounds is not None:
            sides = zip(bounds_as_pair(bounds), (-np.inf, np.inf))
            bounds = [layout.flatten(side, absent) for side, absent in sides]
        if fixed is not None and not isinstance(fixed, dict):
            fixed = [
                name for item in ([fixed] if isinstance(fixed, str | int) else fixed) for name in layout.under(item)
            ]
        start = self.start
        if any(layout.complex_params):
            start = [start[i] if flag else xp.real(start[i]) for i, flag in enumerate(layout.complex_params)]
        return check_unknowns(layout.names, start, bounds, fixed)

    def follow(
        self,
        residual: Any,
        jac: Any,
        args: tuple[Any, ...],
        unknowns: Unknowns,
        site: Site,
        operands: dict[str, Operand],
    ) -> tuple[Prepared, int]:
        from .._backend.jax_backend.functions import follow_residual

        followed = [
            follow_residual(function, prefix, args, self.layout, operands["p0"].dtype)
            for function, prefix in ((residual, "f"), (jac, "j"))
            if function is not None
        ]
        rows = followed[0].shape[0]
        return from_traces(followed, "residual", rows, unknowns.complex_params, unknowns.wanted), rows
