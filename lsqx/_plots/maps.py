"""The picture of a batch."""

import math

import numpy as np

from .._backend import Array, Foreign, require
from .._inputs.limits import MOST_MAPS, check_size
from .._result.fit import Result
from .._result.status import Status
from .tools import check_axes, on_host, real_parts

_FAILED = "#e5007e"  # in no part of the default colour map
_STATUS_COLOURS = ("#dfe8df", "#f0a202", "#8e6bbf", "#2b7bba", "#d1352b", "#555555", "#111111", "#8c564b")
_MOST_BARS = 2000  # more would hide the points


def maps(fit: Result, *, ax: Foreign = None) -> Foreign:
    """A figure of each parameter and of the status: images for a batch of two axes, and points with errors for one.

    Problems that are not a `SUCCESS` are marked in magenta, and do not stretch the scale. `ax` holds an Axes for each
    parameter, two if it is complex, and may hold one more for the status.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    batch = tuple(fit.status.shape)
    if len(batch) not in (1, 2) or 0 in batch:
        raise ValueError(f"maps draws a batch of one or two axes, but this fit's batch shape is {batch}")
    check_size("the number of parameters to draw", len(fit.names), MOST_MAPS)
    fit = fit._computed()
    status, labels = on_host(fit.status), [_literal(dim) for dim in getattr(fit.status, "dims", ())]
    panels: list[tuple[str, np.ndarray, Array]] = []
    for name in fit.names:
        values, errors = on_host(fit[name]), on_host(fit.errors[name])
        panels += [(_literal(name) + suffix, part(values), part(errors)) for suffix, part in real_parts(values).items()]
    if ax is None:
        columns = min(len(panels) + 1, 4)
        rows = math.ceil((len(panels) + 1) / columns)
        figure = pyplot.figure(figsize=(3.5 * columns, 2.8 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels) + 1)]
    all_axes, along = check_axes(ax, (len(panels), len(panels) + 1)), _positions(fit.status)
    for axes, (title, values, bars) in zip(all_axes, [*panels, ("status", status, None)]):
        axes.set(title=title, xlabel=labels[-1] if labels else "problem" * (len(batch) == 1))
        if len(batch) == 2:
            axes.set_ylabel(labels[0] if labels else "")
            _status_image(axes, status) if bars is None else _image(axes, values, status)
        else:
            _status_points(axes, along, status) if bars is None else _points(axes, along, values, bars, status)
    return all_axes[0].figure


def _shown(axes: Foreign, image: np.ndarray, **style: Foreign) -> Foreign:
    aspect = "equal" if max(image.shape) <= 4 * min(image.shape) else "auto"
    return axes.figure.colorbar(axes.imshow(image, interpolation="nearest", aspect=aspect, **style), ax=axes)


def _image(axes: Foreign, values: np.ndarray, status: np.ndarray) -> None:
    shown = np.ma.masked_where(status != Status.SUCCESS, values)
    low, high = np.percentile(shown.compressed(), [0.5, 99.5]) if shown.count() else (0, 1)
    palette = require("matplotlib.pyplot", "plot").get_cmap("viridis").with_extremes(bad=_FAILED)
    _shown(axes, shown, cmap=palette, vmin=low, vmax=high)


def _status_image(axes: Foreign, status: np.ndarray) -> None:
    codes, ranks = np.unique(status, return_inverse=True)
    listed = require("matplotlib.colors", "plot").ListedColormap([_STATUS_COLOURS[code] for code in codes])
    bar = _shown(axes, ranks.reshape(status.shape), cmap=listed, vmin=-0.5, vmax=len(codes) - 0.5)
    bar.set_ticks(range(len(codes)), labels=[Status(code).name for code in codes])


def _points(axes: Foreign, along: np.ndarray, values: np.ndarray, errors: np.ndarray, status: np.ndarray) -> None:
    good = status == Status.SUCCESS
    axes.plot(along[good], values[good], "o", markersize=2.5)
    if len(along) <= _MOST_BARS:
        axes.vlines(along[good], (values - errors)[good], (values + errors)[good], linewidth=0.6)
    axes.plot(along[~good], np.full(np.sum(~good), 0.03), "|", color=_FAILED, transform=axes.get_xaxis_transform())


def _status_points(axes: Foreign, along: np.ndarray, status: np.ndarray) -> None:
    codes, ranks = np.unique(status, return_inverse=True)
    axes.scatter(along, ranks, s=8, c=np.where(status == Status.SUCCESS, "C0", _FAILED))
    axes.set_yticks(range(len(codes)), labels=[Status(code).name for code in codes])
    axes.set_ylim(-0.5, len(codes) - 0.5)


def _positions(status: Foreign) -> np.ndarray:
    """Along the last axis: its coordinate, if that holds numbers or times."""
    own = status[status.dims[-1]].values if hasattr(status, "dims") else None
    return own if own is not None and own.dtype.kind in "iufM" else np.arange(status.shape[-1])


def _literal(name: object) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")
