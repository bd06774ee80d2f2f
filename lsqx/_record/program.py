"""A model's record, made ready to run on the tiles of any backend."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._backend import NUMPY, Array, Backend, Tile, Ufunc, backend_of
from .graph import Expression, in_order
from .kernels.kernel_graph import NotTraceable
from .operations import GUARD, MIXING, check, described

_EXACT_ON_INTEGERS = {"add", "subtract", "multiply", "divide", "remainder"}


class Program:
    """Inputs are keyed by a position in the parameters (n, B), unless the tile has that key, or by a name in the tile.
    Every array has the batch as its last axis, after at least one other.

    Two programs are equal if they do the same operations on the same literals, whichever functions they came from.
    """

    def __init__(self, outputs: Sequence[Expression]) -> None:
        order = in_order(outputs)
        check(order)
        slots = {expression.serial: slot for slot, expression in enumerate(order)}
        last_use = {source.serial: slot for slot, expression in enumerate(order) for source in expression.sources}
        last_use |= {expression.serial: -1 for expression in outputs}
        self._outputs = [slots[expression.serial] for expression in outputs]
        self._memory: list[Array] = [None] * len(order)
        self._inputs = [(slots[e.serial], e.operands[0]) for e in order if e.operation == "input"]
        self._numbers = [(slots[e.serial], e.operands[0]) for e in order if e.operation == "number"]
        self._steps: list[tuple[Any, ...]] = []
        for slot, expression in enumerate(order):
            if expression.operation not in ("input", "number"):
                read = [slots[o.serial] if isinstance(o, Expression) else self._store(o) for o in expression.operands]
                # Freeing each temporary at its last use lets the next one reuse memory that is still in cache.
                spent = [slots[source.serial] for source in expression.sources if last_use[source.serial] == slot]
                self._steps.append((slot, expression.operation, tuple(read), spent))
        self._functions: dict[Backend, list[Callable[..., Array] | None]] = {}
        self._is_reversible = False
        self._description: tuple[Any, ...] | None = None

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def keys(self) -> list[Hashable]:
        """Of the inputs that it reads."""
        return [key for _, key in self._inputs]

    @property
    def is_elementwise(self) -> bool:
        return not any(operation in MIXING for _, operation, _, _ in self._steps)

    @property
    def ufuncs(self) -> list[Ufunc]:
        """The functions that it uses beyond the standard's."""
        return [operation for _, operation, _, _ in self._steps if not isinstance(operation, str)]

    def unguarded(self) -> "Program":
        """For a solver that takes a slope that is not finite as a reason to try again."""
        other = copy.copy(self)
        other._steps = [(slot, "same" if name == GUARD else name, *rest) for slot, name, *rest in self._steps]
        other._functions, other._description = {}, None
        return other

    def reversible(self) -> "Program":
        """For a backend that differentiates it, where an overflow in a branch that is not taken would give NaN."""
        other = copy.copy(self)
        other._is_reversible, other._functions, other._description = True, {}, None
        return other

    def blurred(self, eps: float, seed: int) -> "Program":
        """For the host, with each rounded result off by a random share of `eps`. How far its outputs then move is how
        far those of any other implementation may lie."""
        random = np.random.default_rng(seed)
        return self._on_host(lambda function, name: _blurred(function, name, eps, random))

    def flushed(self) -> "Program":
        """For the host, with zero for each result that is subnormal, as XLA has it."""
        return self._on_host(lambda function, _: lambda *operands: _flushed(function(*operands)))

    def _on_host(self, changed: Callable[[Callable[..., Array], object], Callable[..., Array]]) -> "Program":
        """With each operation changed that rounds."""
        other = copy.copy(self)
        functions = ((operation, _function(operation, NUMPY)) for _, operation, _, _ in self._steps)
        other._functions = {
            NUMPY: [
                f if f is None or name == "same" or described(name).is_exact else changed(f, name)
                for name, f in functions
            ]
        }
        return other

    def _store(self, literal: object) -> int:
        self._memory.append(literal)
        return len(self._memory) - 1

    @property
    def description(self) -> tuple[Any, ...]:
        """All that it does: a text, which tells 0.0 from −0.0 and makes NaN equal to itself, and its ufuncs."""
        if self._description is None:
            steps = [(slot, name if isinstance(name, str) else None, read) for slot, name, read, _ in self._steps]
            parts = self._outputs, self._memory, self._inputs, self._numbers, self._is_reversible, steps
            self._description = repr(parts), *self.ufuncs
        return self._description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.description == other.description

    def __hash__(self) -> int:
        return hash(self.description)

    def __call__(self, params: Array, tile: Tile) -> list[Array]:
        backend, memory = backend_of(params), list(self._memory)
        if backend not in self._functions:
            make = _with_finite_slopes if self._is_reversible and backend.compiles else _function
            self._functions[backend] = [make(step[1], backend) for step in self._steps]
        for slot, key in self._inputs:
            memory[slot] = params[key : key + 1, :] if isinstance(key, int) and key not in tile else tile[key]
        for slot, number in self._numbers:
            memory[slot] = backend.full((1, 1), 0.0, params) + number
        for function, (slot, _, sources, spent) in zip(self._functions[backend], self._steps):
            if function is None:  # a test, used as a number
                memory[slot] = backend.xp.astype(memory[sources[0]], params.dtype)
            else:
                memory[slot] = function(*[memory[source] for source in sources])
            for source in spent:
                memory[source] = None
        return [memory[slot] for slot in self._outputs]


def _function(operation: str | Ufunc, backend: Backend) -> Callable[..., Array] | None:
    if not isinstance(operation, str):
        return lambda *operands: backend.call_ufunc(operation, *operands)
    special = _special(backend)
    return special[operation] if operation in special else getattr(backend.xp, operation)


@functools.cache
def _special(backend: Backend) -> dict[str, Callable[..., Array] | None]:
    """The operations that are not simply the standard's function of their name."""
    xp = backend.xp

    def narrow(array: Array, dtype: np.dtype) -> Array:
        return xp.astype(backend.cast(array, dtype), array.dtype)

    def sign(array: Array) -> Array:
        # CuPy's standard `sign` reads a mask back to the host.
        return array / xp.where(array == 0, 1.0, xp.abs(array))

    def reshape(array: Array, shape: tuple[int, ...]) -> Array:
        shape = shape or (1,)
        if backend.name == "tracer" and len(shape) > 1:
            raise NotTraceable("an array with more than one axis")
        return array if tuple(array.shape[:-1]) == shape else xp.reshape(array, (*shape, array.shape[-1]))

    def reduce(array: Array, name: str, axis: int) -> Array:
        result = getattr(xp, name)(array, axis=axis)
        return result if result.ndim > 1 else result[None, :]

    return {
        "narrow": narrow,
        GUARD: lambda array: xp.where(xp.isfinite(array), array, xp.zeros_like(array)),
        "same": lambda array: array,
        "sign": sign,
        "as_number": None,
        **dict.fromkeys(("voigt", "faddeeva"), lambda value, *_: value),
        "reshape": reshape,
        "reduce": reduce,
        "running_sum": lambda array, axis: xp.cumulative_sum(array, axis=axis),
        "lookup": backend.lookup,
        "stack": backend.stack_numbers,
        "fold": backend.fold,
        "recurrence": backend.recurrence,
        "band_product": lambda values, matrix, band: backend.band_product(matrix, band, values),
        "convolve": backend.convolve,
    }


def _with_finite_slopes(operation: str | Ufunc, backend: Backend) -> Callable[..., Array] | None:
    function = {"divide": backend.quotient, "pow": backend.power}.get(str(operation)) or _function(operation, backend)
    facts = described("negative" if operation == "same" else operation)
    if function is None or facts.is_exact or facts.is_additive or facts.mixes:
        return function
    is_root = operation in ("sqrt", "pow")
    return lambda *operands: backend.with_finite_slopes(function, operands, is_root)


def _blurred(
    function: Callable[..., Array], name: object, eps: float, random: np.random.Generator
) -> Callable[..., Array]:
    def run(*operands: Array) -> Array:
        exact = function(*operands)
        moved = exact * (1 + eps * random.choice((-1.0, 1.0), exact.shape)).astype(exact.real.dtype)
        # Arithmetic on small whole numbers is exact, and they may be the places in a table.
        is_whole = name in _EXACT_ON_INTEGERS and (exact == np.round(exact)) & (np.abs(exact) < eps**-0.5)
        return np.where(is_whole, exact, moved)

    return run


def _flushed(values: Array) -> Array:
    if values.dtype.kind not in "fc":
        return values
    return np.where(np.abs(values) < np.finfo(values.dtype).smallest_normal, 0, values)
