"""The argument `prior`: a function of the parameters, with the mean and the sd of each of its values."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of
from ..._inputs.arrays import ArrayLike, as_array, is_complex
from ..._inputs.calls import Prior, check_table
from ..._inputs.containers.masks import masked_as_nan
from ..._inputs.intake.per_parameter import real_form
from ..._lm.problem import PRIOR_KEYS
from ..._model.arguments.by_name import of_names
from ..._model.arguments.shapes import Shapes
from ..._result.report import listed
from .parameters import Parameters, Side, Values


class CheckedPrior(NamedTuple):
    side: Side | None = None
    arrays: Mapping[str, Array] | None = None
    on_shared: tuple[Array, Array] | None = None  # the mean and the sd of each real unknown that is shared


def check_prior(prior: Prior, parameters: Parameters, shapes: Shapes, shared: Collection[str]) -> CheckedPrior:
    ties = parameters.ties
    if prior is None:
        return CheckedPrior()
    if callable(prior):
        function = of_names(prior, "prior", ties.names, shapes or dict.fromkeys(ties.names, ()))
        if not function.shapes:
            raise ValueError(f"prior must take some of the parameters by name: {listed(ties.names)}")
        _check_counted_once("prior takes", function.reads, parameters, shared)
        side = parameters.side(Values(ties, function.reads, function))
        if not (rows := sum(part.rows for part in side.parts)):
            raise ValueError("prior returned no values")
        return CheckedPrior(side, dict(zip(PRIOR_KEYS, (np.zeros(rows), np.ones(rows)))))
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must be {{name: (mean, sd)}}, or a function of the parameters by name, not {prior!r}")
    for name in check_table(prior).keys() - set(ties.names):
        raise ValueError(f"prior names {name!r}, but the parameters are {listed(ties.names)}")
    names = [name for name in ties.names if name in prior and name not in shared]
    for name in names:
        _check_counted_once(f"prior[{name!r}] rests on", [name], parameters, shared)
    on_shared = _on_shared(prior, [name for name in ties.names if name in shared], parameters)
    if not names:
        return CheckedPrior(on_shared=on_shared)
    return CheckedPrior(parameters.values_of(names), dict(zip(PRIOR_KEYS, _table(prior, names, parameters))), on_shared)


def _check_counted_once(what: str, names: Collection[str], parameters: Parameters, shared: Collection[str]) -> None:
    behind = parameters.ties.behind(names) - set(parameters.ties.tied)
    if behind and behind <= set(shared):
        raise ValueError(
            f"{what} shared parameters alone, so it would count once for each problem. With shared, give those a "
            "prior as {name: (mean, sd)}"
        )


def _table(prior: Mapping[str, ArrayLike], names: list[str], parameters: Parameters) -> tuple[Array, Array]:
    flags = parameters.flags_of(names)
    means, sds = ([masked_as_nan(as_array(prior[name][i], f"prior[{name!r}]")) for name in names] for i in (0, 1))
    means = [_as_complex(mean) if flag else mean for mean, flag in zip(means, flags)]
    return real_form(means, flags, "prior"), real_form(sds, flags, "prior")


def _as_complex(mean: Array) -> Array:
    backend = backend_of(mean)
    return (
        mean
        if is_complex(mean)
        else backend.cast(mean, np.result_type(backend.widest_float(backend.device_of(mean)), 1j))
    )


def _on_shared(prior: Mapping[str, ArrayLike], names: list[str], parameters: Parameters) -> tuple[Array, Array] | None:
    if not prior.keys() & set(names):
        return None
    mean, sd = _table(dict.fromkeys(names, (0.0, math.inf)) | dict(prior), names, parameters)
    if mean.ndim > 1 or sd.ndim > 1:
        raise ValueError("prior differs between the problems for a shared parameter; give it one mean and one sd")
    known = [backend_of(array).to_host(array) if backend_of(array).has_values(array) else 1.0 for array in (mean, sd)]
    if np.any(np.isinf(known[0]) | (known[1] <= 0)):
        raise ValueError("the prior of a shared parameter needs a finite mean and a positive sd")
    return mean, sd
