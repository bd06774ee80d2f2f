"""Starts for peaks and dips, from the moments of what stands above half their height."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._backend import Array, namespace
from .._inputs.calls import Model
from .._linalg.stacks import as_number, nonzero_or_one
from .tools import Samples, best_shape

_FACTORS = (1.0, 0.6, 1.7)  # of the width that the moments give


class _Moments(NamedTuple):
    centre: list[Array]
    spread: list[list[Array]]  # the covariance of a Gaussian with these moments


def _moments(samples: Samples, height: Array) -> _Moments:
    """`height` is y, or −y for a dip."""
    xp, xs = namespace(height), samples.xs
    ground = samples.mean(height, samples.weight * as_number(height <= samples.mean(height), height))
    top = samples.extent(height)[1]
    excess = samples.weight * (height - ground) / nonzero_or_one(top - ground) - 0.35
    mass = xp.where(excess > 0, excess, 0.0)

    # Noise far from the summit must not count, and the share of points that stand high tells how far is far.
    count = nonzero_or_one(xp.sum(samples.weight, axis=0))
    spans = [nonzero_or_one(high - low) for low, high in map(samples.extent, xs)]
    reach = (xp.sum(as_number(excess > 0.15, height), axis=0) / count + 2 / count) ** (1 / len(xs))
    summit = mass**6
    distance = sum(((x - samples.mean(x, summit)) / (span * reach)) ** 2 for x, span in zip(xs, spans))
    mass = mass / (1 + (distance / 1.5) ** 4)

    centre = [samples.mean(x, mass) for x in xs]
    offsets = [x - middle for x, middle in zip(xs, centre)]
    # The part of a Gaussian above 0.35 has about this share of its variance. No peak is narrower than the sampling.
    share, least = (
        (0.37 if len(xs) == 1 else 0.31),
        [(0.4 * span / count ** (1 / len(xs))) ** 2 for span in spans],
    )
    spread = [[samples.mean(a * b, mass) / share for b in offsets] for a in offsets]
    for i, floor in enumerate(least):
        spread[i][i] = spread[i][i] + floor
    return _Moments(centre, spread)


def _best_peak(
    samples: Samples, shape_of: Callable[[_Moments, float], list[Array]], profile: Callable[..., Array]
) -> list[Array]:
    both = (_moments(samples, height) for height in (samples.y, -samples.y))
    shapes = [shape_of(moments, factor) for moments in both for factor in _FACTORS]
    one = namespace(samples.y).ones_like(samples.y[:1, :1])
    shape, amplitudes = best_shape(samples, shapes, lambda *values: [profile(*values), one])
    return [amplitudes[0, :], *(shape[i, :] for i in range(shape.shape[0])), amplitudes[1, :]]


def line_peak(model: Model, samples: Samples) -> list[Array]:
    def shape_of(moments: _Moments, factor: float) -> list[Array]:
        return [moments.centre[0], factor * moments.spread[0][0] ** 0.5]

    return _best_peak(samples, shape_of, lambda *shape: model(samples.x, 1.0, *shape, 0.0))


def _round(moments: _Moments, factor: float) -> list[Array]:
    return [*moments.centre, factor * ((moments.spread[0][0] + moments.spread[1][1]) / 2) ** 0.5]


def _elliptic(moments: _Moments, factor: float) -> list[Array]:
    return [*moments.centre, *(factor * moments.spread[i][i] ** 0.5 for i in range(2))]


def _rotated(moments: _Moments, factor: float) -> list[Array]:
    (xx, xy), (_, yy) = moments.spread
    xp, mean = namespace(xx), (xx + yy) / 2
    # Equal widths would leave the angle without effect.
    apart = xp.maximum(xp.hypot((xx - yy) / 2, xy), 0.05 * mean)
    widths = [factor * xp.sqrt(xp.abs(mean + sign * apart)) for sign in (1, -1)]
    return [
        *moments.centre,
        *widths,
        xp.remainder(xp.atan2(2 * xy, xx - yy) / 2 + math.pi / 2, math.pi) - math.pi / 2,
    ]


def _spot(shape_of: Callable[[_Moments, float], list[Array]], model: Model, samples: Samples) -> list[Array]:
    return _best_peak(samples, shape_of, lambda *shape: model(samples.xs, 1.0, *shape, 0.0))


round_spot, elliptic_spot, rotated_spot = (partial(_spot, shape_of) for shape_of in (_round, _elliptic, _rotated))
