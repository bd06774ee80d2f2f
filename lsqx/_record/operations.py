"""Every operation that a record may hold: what it means, and the shape that it gives.

Shapes are those of one problem. A `Program` holds each graph to this table before anything is run or compiled.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .graph import LOGIC, TESTS, Expression

Shape = tuple[int, ...]
GUARD = "finite_or_zero"
_FUNCTION_COST = 15  # multiplications, in an exponential, a sine or a division


class Operation(NamedTuple):
    meaning: str
    operands: int | None  # None for any number
    shape: Callable[..., Shape]  # from the operands; it raises if they do not suit
    linear_in: tuple[int, ...] = ()  # in each of these operands, while the others stay as they are
    is_additive: bool = False  # linear in all of those at once
    is_smooth: bool = True
    mixes: bool = False  # an entry of the result may come from other places than its own
    is_exact: bool = False  # it only chooses or moves values
    cost: Callable[..., int] = lambda *operands: 1  # multiplications for each entry of the result


class BadRecord(Exception):
    """A fault in lsqx. The model then takes a route that needs no record."""


def _require(is_met: object, shape: Shape) -> Shape:
    if not is_met:
        raise ValueError("its operands do not suit it")
    return shape


def _broadcast(*operands: Any) -> Shape:
    shapes = {operand.shape for operand in operands if isinstance(operand, Expression)}  # type: ignore[attr-defined]
    if len(shapes) > 1:
        shapes.discard(())
    return shapes.pop() if len(shapes) == 1 else _require(shapes, np.broadcast_shapes(*shapes))


def _entrywise(names: str, operands: int, **facts: Any) -> dict[str, Operation]:
    meaning = "the array API's function of this name, on operands that broadcast"
    return dict.fromkeys(names.split(), Operation(meaning, operands, _broadcast, **facts))


def _mixing(meaning: str, operands: int | None, shape: Callable[..., Shape], **facts: Any) -> Operation:
    return Operation(meaning, operands, shape, linear_in=(0,), mixes=True)._replace(**facts)


def _are_vectors(*operands: Any) -> bool:
    return all(operand.ndim == 1 and operand.size > 1 for operand in operands)


_COSTLY: dict[str, Any] = {"cost": lambda *operands: _FUNCTION_COST}
_JUMPS: dict[str, Any] = {"is_smooth": False, "is_exact": True}
_FUNCTIONS = "sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_OF_THE_STANDARD = {
    **_entrywise("add subtract", 2, linear_in=(0, 1), is_additive=True),
    **_entrywise("multiply", 2, linear_in=(0, 1)),
    **_entrywise("divide", 2, linear_in=(0,), **_COSTLY),
    **_entrywise("negative real imag conj", 1, linear_in=(0,), is_exact=True),
    **_entrywise(_FUNCTIONS, 1, **_COSTLY),
    **_entrywise("pow atan2 hypot logaddexp", 2, **_COSTLY),
    **_entrywise("remainder", 2, is_smooth=False, **_COSTLY),
    **_entrywise("abs sign floor ceil round trunc isnan isinf isfinite logical_not", 1, **_JUMPS),
    **_entrywise("maximum minimum floor_divide logical_and logical_or logical_xor", 2, **_JUMPS),
    **_entrywise("less less_equal greater greater_equal equal not_equal", 2, **_JUMPS),
    **_entrywise("where", 3, linear_in=(1, 2), is_additive=True, is_exact=True),
}
OPERATIONS: dict[str, Operation] = _OF_THE_STANDARD | {
    "as_number": Operation("1 where a test holds, and 0 elsewhere", 1, _broadcast, is_exact=True),
    "narrow": Operation("the first operand, rounded to the type that is the second", 2, _broadcast, (0,)),
    GUARD: Operation("a slope, with zero where it is not finite", 1, _broadcast, (0,), is_exact=True),
    "voigt": Operation("the first operand, a Voigt profile; the others give its slopes", 5, _broadcast, is_exact=True),
    "faddeeva": Operation("the first operand, which is w of the second", 2, _broadcast, is_exact=True),
    "reshape": _mixing(
        "the same entries, in C order",
        2,
        lambda array, shape: _require(array.size == math.prod(shape), shape),
        is_exact=True,
    ),
    "stack": _mixing(
        "a vector of single numbers",
        None,
        lambda *entries: _require(all(entry.shape == () for entry in entries), (len(entries),)),
        is_additive=True,
        is_exact=True,
    ),
    "lookup": _mixing(
        "a vector's entries at whole numbers, each first moved within its ends; NaN gives the first",
        2,
        lambda table, index: _require(table.ndim == 1 and not index.is_complex, index.shape),
        is_exact=True,
    ),
    "reduce": _mixing(
        "the sum, max or min along an axis",
        3,
        lambda array, name, axis: _require(0 <= axis < array.ndim, array.shape[:axis] + array.shape[axis + 1 :]),
        cost=lambda array, name, axis: array.shape[axis],
    ),
    "fold": _mixing(
        "the sum, max or min of each run of so many entries of a vector",
        3,
        lambda vector, name, run: _require(_are_vectors(vector) and vector.size % run == 0, (vector.size // run,)),
        cost=lambda vector, name, run: run,
    ),
    "running_sum": _mixing(
        "each entry plus all before it along an axis",
        2,
        lambda array, axis: _require(0 <= axis < array.ndim, array.shape),
    ),
    "recurrence": _mixing(
        "y[i] = a[i] · y[i − 1] + b[i], with y[0] = b[0], for real vectors a and b",
        2,
        lambda a, b: _require(
            _are_vectors(a, b) and a.shape == b.shape and not (a.is_complex or b.is_complex), a.shape
        ),
        linear_in=(1,),
    ),
    "band_product": _mixing(
        "a constant real matrix, which is zero beyond its band, times a vector",
        3,
        lambda vector, matrix, band: _require(matrix.shape == (band.rows, *vector.shape), (band.rows,)),
        cost=lambda vector, matrix, band: band.width,
    ),
    "convolve": _mixing(
        "so many entries, from a start, of the full convolution of two real vectors",
        4,
        lambda a, b, start, length: _require(
            _are_vectors(a, b) and 0 <= start <= a.size + b.size - 1 - length, (length,)
        ),
        linear_in=(0, 1),
        cost=lambda a, b, start, length: min(a.size, b.size),
    ),
}
_UFUNC = Operation("a ufunc's own loop, such as one of scipy.special", None, _broadcast, **_COSTLY)
LEAVES = ("input", "number")  # a parameter, a predictor or a constant, by its key; and a literal
STANDARD = frozenset(_OF_THE_STANDARD)
STEPS = TESTS | {"sign", "floor", "ceil", "round", "trunc", "floor_divide", "as_number"}  # their slope is zero
MIXING = frozenset(name for name, operation in OPERATIONS.items() if operation.mixes)


def described(operation: Any) -> Operation:
    return OPERATIONS[operation] if isinstance(operation, str) else _UFUNC


def check(symbols: Iterable[Any]) -> None:
    """Raises `BadRecord` unless each has the operands and the shape that its operation calls for."""
    for symbol in symbols:
        name, operands = symbol.operation, symbol.operands
        if name in LEAVES:
            continue
        try:
            operation = described(name)
            _require(operation.operands in (None, len(operands)), ())
            tested = len(operands) if name in LOGIC else int(name in ("where", "as_number"))
            is_test = [isinstance(operand, Expression) and operand.kind == "bool" for operand in operands]
            _require(all(is_test[:tested]) and not any(is_test[tested:]), ())
            _require(operation.shape(*operands) == symbol.shape, ())
        except (KeyError, ValueError, AttributeError) as error:
            shapes = [getattr(operand, "shape", operand) for operand in operands]
            raise BadRecord(f"{name} of {shapes} does not give {symbol.shape}") from error


def cost_of(symbol: Any) -> int:
    """Roughly how many multiplications it takes."""
    return (
        0
        if symbol.operation in (*LEAVES, "reshape")
        else symbol.size * described(symbol.operation).cost(*symbol.operands)
    )
