"""A tile of condition equations, as weighted real rows."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace, on_its_device
from .._driver import Operand, find_placement
from .._inputs.arrays import (
    ArrayLike,
    as_array,
    broadcast_batch,
    choose_precision,
    is_complex,
    like_kind,
    own_precision,
)
from .._inputs.calls import Equations
from .._inputs.constraints import real_columns
from .._inputs.observations import Weighting, Weights, check_weighting, real_rows, weigh, weighting_operands


class LinearInputs(NamedTuple):
    """A linear stage's operands. Those that do not apply are None."""

    A: Array
    b: Array
    conjugate: Array
    columns: Array  # for sparse rows: the unknown that each entry of A multiplies
    sigma: Array
    weights: Array
    where: Array
    noise_cov: Array
    whitening: Array
    C: Array
    d: Array
    rcond: Array
    # A basis makes A from x. A polynomial's x is first mapped from middle ± reach to ±1.
    x: Array
    middle: Array
    reach: Array

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.sigma, self.weights, self.where, self.noise_cov, self.whitening)


def check_equations(given: Equations) -> dict[str, Array]:
    """The arguments that describe rows, as arrays whose shapes agree."""
    design, rhs = as_array(given.A, "A"), as_array(given.b, "b")
    shapes = f"A has shape {tuple(design.shape)} and b has shape {tuple(rhs.shape)}"
    if design.ndim < 2 or rhs.ndim < 1:
        raise ValueError(f"{shapes}, but (..., m, n) and (..., m) were expected")
    if rhs.shape[-1] != design.shape[-2]:
        if rhs.ndim > 1 and rhs.shape[-2] == design.shape[-2]:
            raise ValueError(
                f"{shapes}. Observations lie on b's last axis: transpose b, so that each right-hand side is a row"
            )
        raise ValueError(f"{shapes}, but b's last axis must have one entry for each of A's {design.shape[-2]} rows")
    if design.shape[-1] == 0:
        raise ValueError(f"A has shape {tuple(design.shape)}, but it needs at least one column")
    arrays = {"b": rhs, "A": design} | check_weighting(given.weighting, "b", rhs)
    if given.conjugate is not None:
        arrays["conjugate"] = as_array(given.conjugate, "conjugate")
        if tuple(arrays["conjugate"].shape[-2:]) != tuple(design.shape[-2:]):
            raise ValueError(
                f"conjugate has shape {tuple(arrays['conjugate'].shape)}, but A has shape {tuple(design.shape)}; "
                "their last two axes must agree"
            )
    return arrays


def equation_operands(arrays: dict[str, Array], work: np.dtype) -> dict[str, Operand]:
    cores = {"b": 1, "A": 2, "conjugate": 2}
    operands = {key: Operand(a, cores[key], like_kind(work, a)) for key, a in arrays.items() if key in cores}
    return operands | weighting_operands({k: a for k, a in arrays.items() if k in Weighting._fields}, work)


def has_complex_unknowns(arrays: dict[str, Array]) -> bool:
    return "conjugate" in arrays or any(is_complex(array) for array in arrays.values())


def design_epsilon(arrays: dict[str, Array]) -> float:
    """The rounding that the design matrix came with."""
    precisions = [own_precision(arrays[key]) for key in ("A", "conjugate") if key in arrays]
    return max((float(np.finfo(p).eps) for p in precisions if p is not None), default=0.0)


class WeightedRows(NamedTuple):
    design: Array  # (m, n, B or 1)
    rhs: Array  # (m, B)
    weights: Weights


def weigh_rows(inputs: LinearInputs, in_design: bool, in_rhs: bool) -> Weights:
    """Missing and infinite values are looked for in the design, in the right-hand side, or in both."""
    design, checked = inputs.A, [a for a in (inputs.A, inputs.conjugate) if a is not None and in_design]
    like = namespace(design).real(design[:0, ...]) if is_complex(design) else design
    return weigh(inputs.weighting, inputs.b if in_rhs else None, checked, design.shape[0], like)


def real_design(inputs: LinearInputs, weights: Weights, as_complex: bool) -> Array:
    if not as_complex:
        return weights.apply(inputs.A)
    return weights.twice().apply(real_rows(real_columns(inputs.A, inputs.conjugate)))


def real_rhs(inputs: LinearInputs, weights: Weights, as_complex: bool) -> Array:
    return weights.twice().apply(real_rows(inputs.b)) if as_complex else weights.apply(inputs.b)


def real_equations(inputs: LinearInputs, as_complex: bool, in_design: bool = True, in_rhs: bool = True) -> WeightedRows:
    weights = weigh_rows(inputs, in_design, in_rhs)
    design, rhs = real_design(inputs, weights, as_complex), real_rhs(inputs, weights, as_complex)
    return WeightedRows(design, rhs, weights.twice() if as_complex else weights)


@on_its_device
def separable(a_re: ArrayLike, a_im: ArrayLike) -> tuple[Array, Array]:
    """`(A, conjugate)` for equations whose terms are `a_re * z.real + 1j * a_im * z.imag`.

    Pass them on as `lstsq(A, b, conjugate=conjugate)`, or to `NormalEquations.add`.
    """
    first, second = as_array(a_re, "a_re"), as_array(a_im, "a_im")
    broadcast_batch({"a_re": tuple(first.shape), "a_im": tuple(second.shape)})
    placement = find_placement([first, second])
    real = choose_precision(placement, None, first, [second]).result
    dtype = np.result_type(like_kind(real, first), like_kind(real, second))
    with placement.entered():
        first, second = placement.place(first, dtype), placement.place(second, dtype)
        return (first + second) / 2, (first - second) / 2
