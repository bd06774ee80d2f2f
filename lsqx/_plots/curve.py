"""The picture of one problem."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Foreign, require
from .._inputs.arrays import ArrayLike, as_unread
from .._inputs.containers.kinds import is_sparse
from .._inputs.intake.given import Given
from .._inputs.predictors import Whole, has_whole, is_several, like
from .._result.fit import Result
from .._result.status import Status
from .tools import check_axes, on_host, real_parts

_SMOOTH_POINTS = 400


class _Drawn(NamedTuple):
    """What is drawn of one problem, on the host."""

    at: np.ndarray
    fitted: np.ndarray
    smooth: np.ndarray  # the x of the line and its band
    line: np.ndarray
    band: np.ndarray
    is_numbered: bool


def curve(
    fit: Result,
    x: ArrayLike,
    y: ArrayLike,
    index: int | Sequence[int] = (),
    *,
    sigma: ArrayLike = None,
    where: ArrayLike = None,
    ax: Foreign = None,
) -> Foreign:
    """A figure of one problem's data, fitted curve, 1σ band and residuals. `index` picks it from a batch.

    `x`, `y`, `sigma` and `where` are as given to `fit`. `sigma` draws error bars. Points that were left out are grey
    crosses, or ticks along the foot if they have no value. With several predictors, or a design matrix, the points are
    numbered. Complex data show both parts. `ax` is the Axes to draw on, or a pair whose second takes the residuals.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    index = _check_index(index, tuple(fit.status.shape))
    one = fit[index].compute()
    one = getattr(one, "_inner", one)._with_given(Given())
    observed = _picked(fit._plain_observations("y", y), index)
    errors, wanted = (
        None if values is None else _picked(fit._plain_observations(name, values), index)
        for name, values in (("sigma", sigma), ("where", where))
    )
    drawn = _fitted_curve(one, fit._plain_points(x, y), index, len(observed))
    is_used = np.isfinite(observed) & (True if wanted is None else wanted > 0)
    is_used &= True if errors is None else np.isfinite(errors)
    if ax is None:
        ax = pyplot.subplots(2, 1, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    top, *below = check_axes(ax, (1, 2))
    at, bars = drawn.at, None if errors is None else np.where(is_used, np.abs(errors), np.nan)
    for number, (suffix, part) in enumerate(real_parts(drawn.fitted).items()):
        dots, ink, line = f"C{2 * number}", f"C{2 * number + 1}", part(drawn.line)
        for axes, values in zip((top, *below), (part(observed), part(observed - drawn.fitted))):
            used = np.where(is_used, values, np.nan)
            axes.plot(at, used, "o", color=dots, markersize=3.5, label=f"data{suffix}")
            if bars is not None:
                axes.vlines(at, used - bars, used + bars, color=dots, linewidth=0.8)
        top.plot(drawn.smooth, line, color=ink, label=f"fit{suffix}")
        width = np.where(np.isfinite(part(drawn.band)), part(drawn.band), np.nan)
        top.fill_between(drawn.smooth, line - width, line + width, color=ink, alpha=0.3, linewidth=0, label="±1σ")
        _mark_left_out(top, at[~is_used], part(observed)[~is_used], is_labelled=number == 0)
    top.set(ylabel="y", title=f"{Status(int(one.status)).name}: χ² = {float(one.chi2):.4g}, dof = {int(one.dof)}")
    top.legend()
    for axes in below:
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set_ylabel("residual")
    for axes in (top, *below) if not drawn.is_numbered and _is_logarithmic(at) else ():
        axes.set_xscale("log")
    (top, *below)[-1].set_xlabel("observation" if drawn.is_numbered else "x")
    return top.figure


def _picked(values: ArrayLike, index: tuple[int, ...], core: int = 1) -> np.ndarray:
    """One problem's part of an argument that broadcasts over the batch."""
    values = as_unread(values, "the data")
    lead = values.shape[: max(values.ndim - core, 0)]
    own = tuple(slice(i % n, i % n + 1) for i, n in zip(index[len(index) - len(lead) :], lead))
    whole = own + (slice(None),) * (values.ndim - len(lead))
    return on_host(values[whole] if own else values).reshape(values.shape[len(lead) :])


def _fitted_curve(one: Result, x: ArrayLike, index: tuple[int, ...], count: int) -> _Drawn:
    form = one._reader.x_form
    if is_sparse(x) or isinstance(x, Whole):
        own: ArrayLike = x
    elif is_several(x) or form in ("tuple", "stacked"):
        own = like(x, [part if isinstance(part, Whole) else _picked(part, index) for part in x])
    else:
        own = _picked(x, index, 1 + (form == "design"))
    if has_whole(own):
        fitted, band = (np.ravel(on_host(one._evaluate(method, own))) for method in ("predict", "predict_stderr"))
        return _Drawn(np.arange(count), fitted, np.arange(count), fitted, band, True)
    varying = [part for part in own if part.size > 1] if isinstance(own, tuple) else [own]
    fitted = on_host(one.predict(own))
    if len(varying) != 1 or form == "design" or np.iscomplexobj(varying[0]):
        band = on_host(one.predict_stderr(own)) if one._has("stderr") else np.nan * fitted
        return _Drawn(np.arange(count), fitted, np.arange(count), fitted, band, True)
    at, smooth = varying[0], _smooth(varying[0])
    grid = like(own, [smooth if part is at else part for part in own]) if isinstance(own, tuple) else smooth
    with contextlib.suppress(ValueError, TypeError, IndexError):
        line = on_host(one.predict(grid))
        # A model that convolves or sums its points is another curve on a finer grid.
        fewer = like(own, [p[1::2] if p is at else p for p in own]) if isinstance(own, tuple) else at[1::2]
        if np.allclose(on_host(one.predict(fewer)), fitted[1::2], rtol=1e-4, atol=0, equal_nan=True):
            return _Drawn(at, fitted, smooth, line, on_host(one.predict_stderr(grid)), False)
    order = np.argsort(at)
    return _Drawn(at, fitted, at[order], fitted[order], on_host(one.predict_stderr(own))[order], False)


def _mark_left_out(axes: Foreign, at: np.ndarray, values: np.ndarray, is_labelled: bool) -> None:
    """They may be wild, so they do not stretch the scale. Those beyond it are ticks too."""
    if not len(at):
        return
    low, high = axes.get_ylim()
    is_shown, style = (values >= low) & (values <= high), {"color": "0.45", "linestyle": "none"}
    for chosen, heights, marker, label, transform in (
        (is_shown, values, "x", "left out", axes.transData),
        (~is_shown, np.full(len(at), 0.02), "|", "missing or off scale", axes.get_xaxis_transform()),
    ):
        if chosen.any():
            axes.plot(
                at[chosen], heights[chosen], marker=marker, label=label * is_labelled, transform=transform, **style
            )


def _check_index(index: ArrayLike, batch: tuple[int, ...]) -> tuple[int, ...]:
    index = tuple(index) if isinstance(index, tuple | list) else (index,)
    if len(index) != len(batch) or not all(
        isinstance(i, int | np.integer) and -n <= i < n for i, n in zip(index, batch)
    ):
        raise ValueError(f"index must pick one problem from the batch shape {batch}, but it is {index}")
    return tuple(int(i) % n for i, n in zip(index, batch))


def _is_logarithmic(x: np.ndarray) -> bool:
    return bool(np.nanmin(x) > 0 and np.nanmax(x) > 100 * np.nanmin(x) and np.nanmedian(x) < 0.1 * np.nanmax(x))


def _smooth(x: np.ndarray) -> np.ndarray:
    return (np.geomspace if _is_logarithmic(x) else np.linspace)(np.nanmin(x), np.nanmax(x), _SMOOTH_POINTS)
