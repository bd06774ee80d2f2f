"""A tile of condition equations, as weighted real rows."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Operand, Tile, find_site, namespace, on_its_device
from .._inputs.arrays import as_array, broadcast_batch, choose_precision, is_complex, like_kind, own_precision
from .._inputs.constraints import real_columns
from .._inputs.observations import Weighed, check_weighting, real_rows, weigh, weighting_operands


def check_equations(A: Any, b: Any, conjugate: Any, sigma: Any, weights: Any, where: Any) -> dict[str, Array]:
    """The arguments that describe rows, as arrays whose shapes agree."""
    design, rhs = as_array(A, "A"), as_array(b, "b")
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
    arrays = {"b": rhs, "A": design} | check_weighting(sigma, weights, where, "b", tuple(rhs.shape))
    if conjugate is not None:
        arrays["conjugate"] = as_array(conjugate, "conjugate")
        if tuple(arrays["conjugate"].shape[-2:]) != tuple(design.shape[-2:]):
            raise ValueError(
                f"conjugate has shape {tuple(arrays['conjugate'].shape)}, but A has shape {tuple(design.shape)}; "
                "their last two axes must agree"
            )
    return arrays


def equation_operands(arrays: dict[str, Array], work: np.dtype) -> dict[str, Operand]:
    cores = {"b": 1, "A": 2, "conjugate": 2}
    operands = {key: Operand(a, cores[key], like_kind(work, a)) for key, a in arrays.items() if key in cores}
    return operands | weighting_operands({k: a for k, a in arrays.items() if k in ("sigma", "weights", "where")}, work)


def has_complex_unknowns(arrays: dict[str, Array]) -> bool:
    return "conjugate" in arrays or any(is_complex(array) for array in arrays.values())


def design_epsilon(arrays: dict[str, Array]) -> float:
    """The rounding that the design matrix came with."""
    precisions = [own_precision(arrays[key]) for key in ("A", "conjugate") if key in arrays]
    return max((float(np.finfo(p).eps) for p in precisions if p is not None), default=0.0)


class Rows(NamedTuple):
    design: Array  # (m, n, B or 1)
    rhs: Array  # (m, B)
    weighed: Weighed


def weigh_rows(tile: Tile, checked: tuple[str, ...]) -> Weighed:
    """`checked` names the operands in which to look for missing and infinite values."""
    design = tile["A"]
    like = namespace(design).real(design[:0, ...]) if is_complex(design) else design
    return weigh(tile, [tile[key] for key in checked if key in tile], design.shape[0], like)


def real_design(tile: Tile, weighed: Weighed, as_complex: bool) -> Array:
    if not as_complex:
        return weighed.apply(tile["A"])
    return weighed.twice().apply(real_rows(real_columns(tile["A"], tile.get("conjugate"))))


def real_rhs(tile: Tile, weighed: Weighed, as_complex: bool) -> Array:
    return weighed.twice().apply(real_rows(tile["b"])) if as_complex else weighed.apply(tile["b"])


def real_equations(tile: Tile, as_complex: bool, checked: tuple[str, ...] = ("A", "conjugate", "b")) -> Rows:
    weighed = weigh_rows(tile, checked)
    design, rhs = real_design(tile, weighed, as_complex), real_rhs(tile, weighed, as_complex)
    return Rows(design, rhs, weighed.twice() if as_complex else weighed)


@on_its_device
def separable(a_re: Any, a_im: Any) -> tuple[Array, Array]:
    """`(A, conjugate)` for equations whose terms are `a_re * z.real + 1j * a_im * z.imag`.

    Pass them on as `lstsq(A, b, conjugate=conjugate)`, or to `NormalEquations.add`.
    """
    first, second = as_array(a_re, "a_re"), as_array(a_im, "a_im")
    broadcast_batch({"a_re": tuple(first.shape), "a_im": tuple(second.shape)})
    site = find_site([first, second])
    real = choose_precision(site, None, first, [second]).result
    dtype = np.result_type(like_kind(real, first), like_kind(real, second))
    with site.entered():
        first, second = site.place(first, dtype), site.place(second, dtype)
        return (first + second) / 2, (first - second) / 2
