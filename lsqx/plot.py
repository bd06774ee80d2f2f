"""Pictures of fits. They need matplotlib, from the `plot` extra."""

import math
from collections.abc import Sequence

import numpy as np

from ._backend import NUMPY, Foreign, backend_of, require
from ._inputs.arrays import ArrayLike, as_array, as_unread
from ._inputs.intake.given import Given
from ._inputs.limits import MOST_MAPS, check_size
from ._inputs.predictors import is_several, like
from ._result.fit import Fit
from ._result.status import Status

__all__ = ["curve", "maps"]

_FAILED = "#e5007e"  # in no part of the default colour map
_STATUS_COLOURS = ("#dfe8df", "#f0a202", "#8e6bbf", "#2b7bba", "#d1352b", "#555555", "#111111", "#8c564b")
_SMOOTH_POINTS = 400


def curve(fit: Fit, x: ArrayLike, y: ArrayLike, index: int | Sequence[int] = ()) -> Foreign:
    """A figure of one problem's data, fitted curve, 1σ band and residuals. `index` picks it from a batch.

    `x` and `y` are as given to `fit`. With several predictors, or a design matrix, the points are numbered instead.
    Complex data show both parts.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    batch = tuple(fit.status.shape)
    index = _check_index(index, batch)
    x, y = fit._plain_arguments(x, y)
    one = fit._one(index)._with_given(Given())

    def pick(values: ArrayLike, core: int = 1) -> np.ndarray:
        values = as_unread(values, "the data")
        lead = values.shape[: max(values.ndim - core, 0)]
        own = tuple(slice(i % n, i % n + 1) for i, n in zip(index[len(index) - len(lead) :], lead))
        whole = own + (slice(None),) * (values.ndim - len(lead))
        return _on_host(values[whole] if own else values).reshape(values.shape[len(lead) :])

    observed, form = pick(y), one._reader.x_form
    if form == "design":
        own: ArrayLike = pick(x, 2)
    else:
        own = like(x, [pick(part) for part in x]) if is_several(x) or form != "single" else pick(x)
    varying = [part for part in own if part.size > 1] if isinstance(own, tuple) else [own]
    if len(varying) == 1 and form != "design" and not np.iscomplexobj(varying[0]):
        at = varying[0]
        smooth = _smooth(at)
        grid = like(own, [smooth if part is at else part for part in own]) if isinstance(own, tuple) else smooth
    else:
        at = smooth = np.arange(len(observed))
        grid = own
    fitted = _on_host(one.predict(own))
    try:
        line, band = _on_host(one.predict(grid)), _on_host(one.predict_stderr(grid))
    except (ValueError, TypeError, IndexError):  # the model is tied to its own points
        order = np.argsort(at)
        smooth, line, band = at[order], fitted[order], _on_host(one.predict_stderr(own))[order]

    figure, (top, bottom) = pyplot.subplots(2, 1, sharex=True, height_ratios=(3, 1), layout="constrained")
    parts = {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(fitted) else {"": np.real}
    for number, (suffix, part) in enumerate(parts.items()):
        dots, ink = f"C{2 * number}", f"C{2 * number + 1}"
        top.plot(at, part(observed), "o", color=dots, markersize=3.5, label=f"data{suffix}")
        top.plot(smooth, part(line), color=ink, label=f"fit{suffix}")
        width = np.where(np.isfinite(part(band)), part(band), np.nan)
        top.fill_between(smooth, part(line) - width, part(line) + width, color=ink, alpha=0.3, linewidth=0, label="±1σ")
        bottom.plot(at, part(observed - fitted), "o", color=dots, markersize=3.5)
    bottom.axhline(0, color="0.5", linewidth=0.8)
    top.set(ylabel="y", title=f"{Status(int(one.status)).name}: χ² = {float(one.chi2):.4g}, dof = {int(one.dof)}")
    bottom.set(xlabel="observation" if at is smooth else "x", ylabel="residual")
    if at is not smooth and _is_logarithmic(at):
        bottom.set_xscale("log")
    top.legend()
    return figure


def maps(fit: Fit) -> Foreign:
    """A figure with an image of each parameter and of the status, for a batch of one or two axes.

    Pixels that are not a `SUCCESS` are marked in magenta, and do not stretch the colour scale.
    """
    pyplot, colors = require("matplotlib.pyplot", "plot"), require("matplotlib.colors", "plot")
    batch = tuple(fit.status.shape)
    if len(batch) not in (1, 2) or 0 in batch:
        raise ValueError(f"maps draws a batch of one or two axes, but this fit's batch shape is {batch}")
    check_size("the number of parameters to draw", len(fit.names), MOST_MAPS)
    axis_names = getattr(fit.status, "dims", ("", ""))
    fit = fit.compute()
    status = np.atleast_2d(_on_host(fit.status))
    images: dict[str, np.ndarray] = {}
    for name in fit.names:
        values = np.atleast_2d(_on_host(fit[name]))
        images |= (
            {f"{name} (real)": values.real, f"{name} (imaginary)": values.imag}
            if np.iscomplexobj(values)
            else {name: values}
        )

    columns = min(len(images) + 1, 4)
    rows = math.ceil((len(images) + 1) / columns)
    figure = pyplot.figure(figsize=(3.5 * columns, 2.8 * rows), layout="constrained")
    style = {
        "interpolation": "nearest",
        "aspect": "equal" if max(status.shape) <= 4 * min(status.shape) else "auto",
    }
    palette = pyplot.get_cmap("viridis").with_extremes(bad=_FAILED)
    for place, title in enumerate([*images, "status"], 1):
        axes = figure.add_subplot(rows, columns, place, title=title, xlabel=axis_names[-1])
        axes.set_ylabel(axis_names[0] if len(batch) == 2 else "")
        if place <= len(images):
            shown = np.ma.masked_where(status != Status.SUCCESS, images[title])
            low, high = np.percentile(shown.compressed(), [0.5, 99.5]) if shown.count() else (0, 1)
            figure.colorbar(axes.imshow(shown, cmap=palette, vmin=low, vmax=high, **style))
        else:
            codes, ranks = np.unique(status, return_inverse=True)
            listed = colors.ListedColormap([_STATUS_COLOURS[code] for code in codes])
            image = axes.imshow(ranks.reshape(status.shape), cmap=listed, vmin=-0.5, vmax=len(codes) - 0.5, **style)
            figure.colorbar(image).set_ticks(range(len(codes)), labels=[Status(code).name for code in codes])
    return figure


def _check_index(index: ArrayLike, batch: tuple[int, ...]) -> tuple[int, ...]:
    index = tuple(index) if isinstance(index, tuple | list) else (index,)
    if len(index) != len(batch) or not all(
        isinstance(i, int | np.integer) and -n <= i < n for i, n in zip(index, batch)
    ):
        raise ValueError(f"index must pick one problem from the batch shape {batch}, but it is {index}")
    return tuple(int(i) % n for i, n in zip(index, batch))


def _on_host(values: ArrayLike) -> np.ndarray:
    array = as_array(values, "the data")
    if isinstance(array, np.ma.MaskedArray):
        return NUMPY.cast(array, np.result_type(array.dtype, float))
    return backend_of(array).to_host(array)


def _is_logarithmic(x: np.ndarray) -> bool:
    return bool(np.nanmin(x) > 0 and np.nanmax(x) > 100 * np.nanmin(x) and np.nanmedian(x) < 0.1 * np.nanmax(x))


def _smooth(x: np.ndarray) -> np.ndarray:
    return (np.geomspace if _is_logarithmic(x) else np.linspace)(np.nanmin(x), np.nanmax(x), _SMOOTH_POINTS)
