"""The check at the answers, for `predict`, `predict_stderr` and `derive`."""

import math
from dataclasses import replace

import numpy as np

from ..._backend import NUMPY, Array, namespace
from ..._driver import Operand, sample, telling_rows
from ..._inputs.arrays import dtype_of
from ..._inputs.constraints import Bounds
from ..._model.checking.comparison import Points, check, has_left_the_range
from ..._model.checking.spread import check_widely, has_values_at_hand
from ..._model.context import PreparedModel


def check_predictions(prepared: PreparedModel, status: Array, result: Array, are_values: bool) -> None:
    """Raises `Mismatch`. The `result` holds the model's values, or else its slopes."""
    context = prepared.context
    if context is None or not prepared.shortcuts or math.prod(context.batch) * context.rows == 0:
        return
    if not has_values_at_hand(result):
        check_widely(prepared)
        return
    params, values = context.operands["p0"], {"values": Operand(result, 1, dtype_of(result))} if are_values else {}
    with context.placement.entered(), NUMPY.working_on(None):
        # An x may have problems of its own, for all of which the fit serves.
        everyone = namespace(params.array).broadcast_to(params.array, context.batch + params.core_shape)
        rows = telling_rows([everyone] * (not params.shared), namespace(status).broadcast_to(status, context.batch))
        own = {"p0": params._replace(expand=True), "status": Operand(status, 0, dtype_of(status))}
        tile = sample(context.operands | values | own, context.batch, rows)
        inputs = (tile[key] for key in ("p0", *context.predictors))
        is_known = np.isfinite(tile["p0"]).all(axis=0) & ~has_left_the_range(tile["status"], *inputs)
        if not is_known.any():
            return
        tile = {key: a if a.shape[-1] == 1 else a[..., is_known] for key, a in tile.items()}
        predictors, counted = {key: tile[key] for key in context.predictors}, np.ones((context.rows, 1), bool)
        for x in predictors.values():
            counted = counted & ~np.isnan(x)
        bounds = Bounds(tile["lower"], tile["upper"]) if "lower" in tile else None
        points = Points(tile["p0"], predictors, 1.0 * counted, bounds, np.abs(tile["p0"]), is_whole=False)
        for shortcut in prepared.shortcuts:
            check(replace(shortcut, eps=max(shortcut.eps, _rounding(result, are_values))), points, tile.get("values"))


def _rounding(result: Array, is_compared: bool) -> float:
    return float(np.finfo(dtype_of(result)).eps) if is_compared else 0.0
