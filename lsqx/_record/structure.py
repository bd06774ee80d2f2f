"""What a record tells of its model without being run. Where it cannot be sure, each answer is the cautious one."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._backend.special import special_name
from .graph import in_order
from .operations import GUARD, LEAVES, MIXING, described
from .symbols import Symbol

# Their slope is not finite, or jumps, where an operand passes through zero.
_CUSPS = ("sqrt", "hypot", "atan2")
_ALONG_THE_ROWS = ("convolve", "running_sum", "recurrence")
_ZERO_AT_ZERO = {"negative", "real", "imag", "conj", "as_number", "narrow", "divide", GUARD}


def _dependence(order: list[Any], leaves: Sequence[Symbol]) -> dict[Symbol, int]:
    """For each symbol, a bit for each of the leaves that it depends on."""
    bits = {leaf: 1 << i for i, leaf in enumerate(leaves)}
    for symbol in order:
        bits.setdefault(symbol, 0)
        for source in symbol.sources:
            bits[symbol] |= bits[source]
    return bits


def _linear_places(symbol: Symbol) -> Collection[int]:
    if symbol.operation in ("reduce", "fold") and symbol.operands[1] != "sum":
        return ()
    return range(len(symbol.operands)) if symbol.operation == "stack" else described(symbol.operation).linear_in


def linear_unknowns(output: Symbol, unknowns: Sequence[Symbol]) -> tuple[bool, ...]:
    """Unknowns in all of which at once the output is linear, apart from a constant. Of two that multiply each
    other, it is the first."""
    order: list[Any] = in_order([output])
    bits, curved, products = _dependence(order, unknowns), 0, set()
    for symbol in (symbol for symbol in order if symbol.operation not in LEAVES):
        places = _linear_places(symbol)
        each = [bits[operand] if isinstance(operand, Symbol) else 0 for operand in symbol.operands]
        for i, own in enumerate(each):
            curved |= 0 if i in places else own
        if len(places) == 2 and not described(symbol.operation).is_additive:
            products.add((each[0], each[1]))
    chosen = 0
    for bit in (1 << i for i in range(len(unknowns)) if not curved >> i & 1):
        if not any(a & (chosen | bit) and b & (chosen | bit) for a, b in products):
            chosen |= bit
    return tuple(bool(chosen >> i & 1) for i in range(len(unknowns)))


def has_kinks(output: Symbol, unknowns: Sequence[Symbol]) -> bool:
    """Whether the output or its slope may jump as these move."""
    order: list[Any] = in_order([output])
    bits = _dependence(order, unknowns)
    return any(bits[symbol] and symbol.operation not in LEAVES and not _is_smooth(symbol, bits) for symbol in order)


def _is_smooth(symbol: Symbol, bits: dict[Symbol, int]) -> bool:
    name, first = symbol.operation, symbol.operands[0]
    if not isinstance(name, str):
        return special_name(name) is not None
    if name in ("reduce", "fold"):
        return symbol.operands[1] == "sum"
    if name == "pow":
        power = symbol.operands[1]
        return not bits.get(first) or (isinstance(power, float) and (power > 1 or power.is_integer()))
    return described(name).is_smooth and name not in _CUSPS and not (name == "log" and symbol.is_complex)


def mixes(output: Symbol, predictors: Sequence[Symbol], unknowns: Sequence[Symbol] = ()) -> bool:
    """Whether an observation's value may depend on a predictor at another, or on the unknowns by way of the curve
    at another. An array that is shorter than the curve, and owes nothing to the predictors, is only a table."""
    order: list[Any] = in_order([output])
    by_x, by_unknowns = _dependence(order, predictors), _dependence(order, unknowns)
    # The axes along which each symbol runs beside the observations. None is for a use of it as a whole.
    axes: dict[Symbol, set[int | None]] = {symbol: set() for symbol in order} | {output: {0 if output.ndim else None}}
    for symbol in reversed(order):
        is_curve = symbol.size > 1 and (by_x[symbol] or (by_unknowns[symbol] and symbol.size >= output.size))
        is_passed_along = symbol.operation in _ALONG_THE_ROWS and (by_x[symbol] or by_unknowns[symbol])
        if is_passed_along or (is_curve and None in axes[symbol]):
            return True
        for place, operand in enumerate(symbol.operands):
            if isinstance(operand, Symbol):
                axes[operand] |= {None if axis is None else _axis_in(symbol, place, axis) for axis in axes[symbol]}
    return False


def _axis_in(symbol: Symbol, place: int, axis: int) -> int | None:
    """The axis of an operand that runs beside this axis of the result."""
    name, operand = symbol.operation, symbol.operands[place]
    if name == "reduce":
        return axis + (axis >= symbol.operands[2])
    if name == "reshape":
        before, after = ([i for i, length in enumerate(s.shape) if length > 1] for s in (operand, symbol))
        is_alike = [operand.shape[i] for i in before] == [symbol.shape[i] for i in after]
        return before[after.index(axis)] if is_alike and axis in after else None
    if name in MIXING and (name, place) != ("lookup", 1):
        return None
    own = axis - (symbol.ndim - operand.ndim)
    return own if own >= 0 and operand.shape[own] == symbol.shape[axis] else None


def may_be_nonzero(outputs: Sequence[Symbol]) -> list[np.ndarray]:
    """For each, false at the entries that are zero wherever they are finite."""
    found: dict[Symbol, np.ndarray] = {}
    symbols: list[Any] = in_order(outputs)
    for symbol in symbols:
        found[symbol] = np.broadcast_to(_support(symbol, found), symbol.shape)
    return [found[output] for output in outputs]


def _support(symbol: Symbol, found: dict[Symbol, np.ndarray]) -> Any:
    graph, name, operands = symbol.graph, symbol.operation, symbol.operands
    if name in LEAVES:
        return True if (known := graph.known(symbol)) is None else np.not_equal(known, 0)
    own = [found[o] if isinstance(o, Symbol) else o != 0 for o in operands]
    if name in _ZERO_AT_ZERO or (name == "not_equal" and not np.any(own[1])):
        return own[0]
    if name in ("add", "subtract", "multiply"):
        return own[0] & own[1] if name == "multiply" else own[0] | own[1]
    if name == "where":
        is_fixed = operands[0].operation == "not_equal" and _is_a_mask(*operands[0].operands)
        return np.where(own[0], own[1], own[2]) if is_fixed else (own[0] & own[1]) | own[2]
    if name == "lookup":
        table, index = own[0], graph.known(operands[1])
        return table.any() if index is None else table[np.clip(np.nan_to_num(index), 0, table.size - 1).astype(int)]
    if name == "stack":
        return np.array(own)
    if name == "reshape":
        return own[0].reshape(symbol.shape)
    if name in ("reduce", "fold"):
        return own[0].any(operands[2]) if name == "reduce" else own[0].reshape(symbol.size, -1).any(1)
    if name in ("running_sum", "recurrence"):
        return np.logical_or.accumulate(own[name == "recurrence"], 0 if name == "recurrence" else operands[1])
    return own[1] @ own[0] if name == "band_product" else True


def _is_a_mask(value: Any, other: Any) -> bool:
    return isinstance(value, Symbol) and value.graph.known(value) is not None and repr(other) == "0.0"
