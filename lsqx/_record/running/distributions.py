"""SciPy's distributions, given a parameter.

Their public methods sort the arguments by value, which no record can follow. But each distribution has its formulas in
methods of its own, such as `_pdf`, as SciPy documents for subclasses. Those are followed like any other code.
"""

import functools
import inspect
import types
from typing import Any

import numpy as np

from .shadows import World

# What each method gives below the support, and above it.
OUTSIDE = {"pdf": (0.0, 0.0), "logpdf": (-np.inf, -np.inf), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}


def _arguments(distribution: Any, args: tuple[Any, ...], options: dict[str, Any]) -> list[Any]:
    """The shapes, the location and the scale."""
    kind, shapes = inspect.Parameter.POSITIONAL_OR_KEYWORD, (distribution.shapes or "").replace(",", " ").split()
    declared = [inspect.Parameter(name, kind) for name in shapes]
    declared += [inspect.Parameter("loc", kind, default=0.0), inspect.Parameter("scale", kind, default=1.0)]
    given = inspect.Signature(declared).bind(*args, **options)
    given.apply_defaults()
    return list(given.arguments.values())


def continuous(world: World, method: Any, distribution: Any, /, x: Any, *args: Any, **options: Any) -> Any:
    name, xp = method.__name__, world.view(np)
    *shapes, location, scale = (xp.asarray(value) for value in _arguments(distribution, args, options))
    z, (low, high) = (xp.asarray(x) - location) / scale, distribution._get_support(*shapes)
    values = getattr(distribution, f"_{name}")(z, *shapes)
    values = values / scale if name == "pdf" else values - xp.log(scale) if name == "logpdf" else values
    if not all(isinstance(end, float) and np.isinf(end) for end in (low, high)):
        is_inside = distribution._support_mask(z, *shapes) if "pdf" in name else (z > low) & (z < high)
        values = xp.where(is_inside, values, xp.where(z <= low, *OUTSIDE[name]))
    return xp.where(xp.logical_and(distribution._argcheck(*shapes), scale > 0), values, np.nan)


def frozen(world: World, method: Any, distribution: Any, /, *args: Any, **options: Any) -> Any:
    def at(name: str, x: Any) -> Any:
        return getattr(distribution, name)(x, *args, **options)

    return types.SimpleNamespace(**{name: functools.partial(at, name) for name in OUTSIDE})


def apply_where(
    world: World, real: Any, test: Any, args: Any, yes: Any, no: Any = None, /, *, fill_value: Any = None
) -> Any:
    """How those formulas choose between two cases."""
    args = args if isinstance(args, tuple) else (args,)
    return world.view(np).where(test, yes(*args), fill_value if no is None else no(*args))
