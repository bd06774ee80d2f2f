"""Starts for monotonic curves, by linearisation."""

from functools import partial

from .._backend import Array, namespace
from .._linalg.stacks import as_number, nonzero_or_one
from .tools import Samples, best_shape, clip, regress

_STEEPEST = 300.0  # e-foldings over the whole range of x


def _exponential(samples: Samples, with_offset: bool) -> list[Array]:
    """Integrating `y′ = −k (y − c)` makes y linear in its own integral, which averages the noise."""
    samples = samples.in_order()
    xp, (u, low, span) = namespace(samples.y), samples.on_unit_interval()
    one = xp.ones_like(u[:1, :1])
    rate = -regress([samples.integral(samples.y, u), one] + [u] * with_offset, samples.y, samples.weight)[0][0, :]
    rate = xp.where(xp.abs(rate) > 1e-3, clip(rate, -30.0, _STEEPEST), 1e-3)
    rates = [rate, 0 * rate + 1, 0 * rate + 6, 0 * rate + 30, 0 * rate - 4]
    (rate,), amplitudes = _unpack(
        best_shape(samples, [[k] for k in rates], lambda k: [xp.exp(-k * u)] + [one] * with_offset)
    )
    return [amplitudes[0] * xp.exp(rate * low / span), rate / span, *amplitudes[1:]]


exponential = partial(_exponential, with_offset=False)
exponential_offset = partial(_exponential, with_offset=True)


def double_exponential(samples: Samples) -> list[Array]:
    """The rates are the roots of the equation that y obeys with its first two integrals."""
    samples = samples.in_order()
    xp, (u, low, span) = namespace(samples.y), samples.on_unit_interval()
    one, once = xp.ones_like(u[:1, :1]), samples.integral(samples.y, u)
    terms = regress([samples.integral(once, u), once, u, one], samples.y, samples.weight)[0]
    middle = -terms[1, :] / 2
    apart = xp.maximum(xp.sqrt(xp.abs(middle * middle + terms[0, :])), 0.1 * xp.abs(middle) + 1e-2)
    single = clip(-regress([once, one], samples.y, samples.weight)[0][0, :], 0.1, 50.0)
    pairs = [[clip(middle + apart, -20.0, _STEEPEST), clip(middle - apart, -30.0, _STEEPEST / 2)]]
    pairs += [[fast * single, slow * single] for fast, slow in ((2, 0.6), (5, 0.8), (1.4, 0.25), (3, 0.3), (15, 0.9))]
    rates, amplitudes = _unpack(best_shape(samples, pairs, lambda a, b: [xp.exp(-a * u), xp.exp(-b * u)]))
    return [v for a, k in zip(amplitudes, rates) for v in (a * xp.exp(k * low / span), k / span)]


def logistic(samples: Samples) -> list[Array]:
    """For a step z from 0 to 1, the integral of 1 − z places the centre, and that of z (1 − z) is the width."""
    samples = samples.in_order()
    xp, (u, low, span) = namespace(samples.y), samples.on_unit_interval()
    first, last = (samples.mean(samples.y, samples.weight * as_number(part, u)) for part in (u <= 0.1, u >= 0.9))
    step = clip((samples.y - first) / xp.where(last == first, 1.0, last - first), 0.0, 1.0)
    centre = samples.integral(1 - step, u)[-1, :]
    width = clip(samples.integral(step * (1 - step), u)[-1, :], 2e-3, 1.0)

    def columns(centre: Array, width: Array) -> list[Array]:
        return [(1 + xp.tanh((u - centre) / (2 * width))) / 2, xp.ones_like(u[:1, :1])]

    shapes = [[centre, factor * width] for factor in (1, 0.5, 2)]
    (centre, width), (amplitude, offset) = _unpack(best_shape(samples, shapes, columns))
    return [amplitude, low + span * centre, span * width, offset]


def _logarithm(samples: Samples) -> tuple[Array, Array]:
    """ln |y| where y has its prevailing sign, and the weights under which its errors are those of y."""
    xp = namespace(samples.y)
    signed = xp.where(samples.mean(samples.y) < 0, -samples.y, samples.y)
    return xp.log(nonzero_or_one(signed)), xp.where(signed > 0, signed, 0.0)


def power_law(samples: Samples) -> list[Array]:
    xp = namespace(samples.y)
    samples = samples._replace(weight=samples.weight * as_number(samples.x > 0, samples.y))
    (logarithm, root), log_x = _logarithm(samples), xp.log(nonzero_or_one(samples.x))
    middle = samples.mean(log_x + 0 * root)
    u = (log_x - middle) * samples.weight
    exponent = regress([u, xp.ones_like(u[:1, :1])], logarithm, root * samples.weight)[0][0, :]
    shapes = [[factor * exponent] for factor in (1, 1.5, 3)]
    (exponent,), (amplitude,) = _unpack(best_shape(samples, shapes, lambda b: [xp.exp(b * u)]))
    return [amplitude * xp.exp(-exponent * middle), exponent]


def vogel_fulcher(samples: Samples) -> list[Array]:
    """`T ln y` is linear in `ln y` and `T`, with T₀ as a coefficient. Noise upsets that, so others are tried too."""
    xp, (u, low, span) = namespace(samples.y), samples.on_unit_interval()
    (logarithm, root), one = _logarithm(samples), xp.ones_like(u[:1, :1])
    pole = regress([logarithm, u, one], u * logarithm, root)[0][0, :]
    poles = [
        xp.where(pole < -1e-2, clip(pole, -100.0, 0.0), -1.0),
        *(0 * pole - gap for gap in (0.05, 0.2, 0.6, 2, 6)),
    ]
    shapes = [[regress([1 / (u - at), one], logarithm, root)[0][0, :], at] for at in poles]
    # Measured from the middle of the range, the exponent stays small.
    (energy, pole), (amplitude,) = _unpack(
        best_shape(samples, shapes, lambda e, at: [xp.exp(e / (u - at) - e / (0.5 - at))])
    )
    return [amplitude * xp.exp(-energy / (0.5 - pole)), energy * span, low + span * pole]


def _unpack(stacks: tuple[Array, Array]) -> list[list[Array]]:
    return [[stack[i, :] for i in range(stack.shape[0])] for stack in stacks]
