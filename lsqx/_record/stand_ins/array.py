"""The stand-in for an array. It holds a symbol, or a NumPy array while its values are known, and can be written to.

Under a graph that has a `delegate`, it holds that library's array instead, and nothing is recorded.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backend import Foreign, Ufunc, backend_of
from ..._backend.special import SpecialKernel
from ..symbols import ModelGraph, NotRecordable, Symbol, Value, is_test
from . import aliases, functions, integers
from .operators import Operators
from .shaping import as_array, assigned, holds_symbols, indexed, shape_of, storable

_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}


class Disguised:
    """It stands for another object, which it holds as `real`."""

    __slots__ = ("real",)


class StandIn(Operators):
    # With slots, `y.real = ...` and `y.shape = ...` raise, where they would be lost.
    __slots__ = ("_value", "_view", "graph", "is_array", "is_integer", "mask", "memories")

    def __init__(
        self, graph: ModelGraph, value: Value, mask: Symbol | None = None, view: "tuple[StandIn, Any] | None" = None
    ) -> None:
        """With a `mask` that depends on the parameters, only some entries of `value` are meant. A `view` is of
        another stand-in, under a key."""
        self.graph, self._value, self.mask, self._view = graph, value, mask, view
        self.is_integer: bool = view is not None and view[0].is_integer  # a symbol holds whole numbers as reals
        self.is_array = False  # though it has no axes
        self.memories = {aliases.Storage(): 0}  # that it may lie in, each with the number of writes that it has seen

    @property
    def value(self) -> Value:
        if self._view is not None:
            return indexed(self.graph, self._view[0].value, self._view[1])
        if any(memory.writes != seen for memory, seen in self.memories.items()):
            raise NotRecordable("an array that has been written to through another shape of it")
        return self._value

    def sharing_memory(self, value: Value) -> "StandIn":
        """For what may be a view of this array. A slice is followed exactly; any other is good until either is
        written to."""
        if value is self.value and shape_of(value):
            return StandIn(self.graph, None, view=(self, ...))
        other = StandIn(self.graph, value)
        other.share(*self.owner.memories)
        return other

    def share(self, *memories: aliases.Storage) -> None:
        self.memories |= {memory: memory.writes for memory in memories}

    @property
    def is_view(self) -> bool:
        return self._view is not None

    @property
    def owner(self) -> "StandIn":
        return self if self._view is None else self._view[0].owner

    @property
    def held(self) -> Value:
        """Its value, or None if that has gone stale."""
        try:
            return self.value
        except NotRecordable:
            return None

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            self.graph.refuse("the size of a selection that varies") if self.mask is not None else shape_of(self.value)
        )

    @property
    def dtype(self) -> np.dtype:
        value = self.value
        if not isinstance(value, Symbol):
            return value.dtype
        return np.dtype(bool if is_test(value) else int if self.is_integer else complex if value.is_complex else float)

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag", "T"):
            return run(self.graph, "transpose" if name == "T" else name, getattr(np, name, np.transpose), self)
        if name in ("ndim", "size"):
            return getattr(np.empty(self.shape, bool), name)
        if name == "at":
            return self.__jax_array__().at
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if name == "fill":
            return functools.partial(self.__setitem__, ...)
        if not callable(getattr(np.ndarray, name)) or name == "resize":
            raise NotRecordable(name)

        def method(array: np.ndarray, *args: Any, **options: Any) -> Any:
            return getattr(array, name)(*args, **options)

        return lambda *args, **options: run(self.graph, name, method, self, *args, **options)

    def __hash__(self) -> int:
        return self.graph.refuse("a parameter as a key") if self.is_integer and is_symbolic(self) else id(self)

    def __len__(self) -> int:
        return len(np.empty(self.shape, bool))

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        value = unwrapped(self)
        if not isinstance(value, Symbol):
            return bool(value)
        if value.size != 1:
            raise ValueError("the truth value of an array with more than one element is ambiguous")
        return self.graph.decide(self.graph.as_test(self.graph.reshape(value, ())))

    def __copy__(self, memo: object = None) -> "StandIn":
        return self.copy()

    __deepcopy__ = __copy__

    def __format__(self, spec: str) -> str:
        """It goes into a message, which no one will see."""
        return "nan" if is_symbolic(self) else format(self.value, spec)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if isinstance(self.value, Symbol):
            raise NotRecordable("a conversion to an array")
        return np.array(self.value, dtype)

    def __jax_array__(self) -> Any:
        if self.graph.delegate is None:
            raise NotRecordable("an array of JAX's", "jax")
        return self.value

    def _applied(self, ufunc: np.ufunc, *operands: Any) -> Any:
        return run(self.graph, ufunc.__name__, ufunc, *operands)

    def _updated(self, result: Any) -> Any:
        """A number is never changed, only replaced."""
        return self._overwrite(result) if shape_of(self.value) or self.is_array else result

    def _as_python(self, convert: Callable[[Any], Any], what: str) -> Any:
        return self.graph.refuse(what) if isinstance(self.value, Symbol) else convert(self.value)

    def __getitem__(self, key: Any) -> Any:
        graph, key, value = self.graph, _as_key(key), unwrapped(self)
        if isinstance(key, Symbol) and is_test(key) and key.shape == self.shape:
            return typed(StandIn(graph, graph.symbol(value), key), self.is_integer)
        found = indexed(graph, value, key)
        items = key if isinstance(key, tuple) else (key,)
        if shape_of(found) and all(map(aliases.is_basic_index, items)):
            return StandIn(graph, None, view=(self, key))
        return typed(wrapped(graph, found), self.is_integer)

    def __setitem__(self, key: Any, values: Any) -> None:
        graph, key, target = self.graph, _as_key(key), unwrapped(self)
        self._check_type(values)
        if isinstance(key, Symbol) and is_test(key) and key.shape == self.shape:
            is_selected = isinstance(values, StandIn) and values.mask is key
            new = values.value if is_selected else unwrapped(values)
            if not is_selected and shape_of(new):
                graph.refuse("a write of a whole array through a mask that varies")
            self.become(graph.apply("where", key, storable(graph, target, new), target))
        else:
            self.become(assigned(graph, target, key, unwrapped(values)))

    def _check_type(self, values: Any) -> None:
        if self.is_integer and not integers.is_integer(values):
            raise NotRecordable("a write of fractions into whole numbers")

    def become(self, value: Value) -> None:
        if self._view is None:
            for memory in self.memories:
                memory.writes += 1
            self._value = value
            self.share(*self.memories)
        elif self._view[1] is ...:
            self._view[0].become(value)
        else:
            self._view[0][self._view[1]] = typed(StandIn(self.graph, value), self.is_integer)

    def _overwrite(self, result: Any) -> "StandIn":
        self._check_type(result)
        value = result.value if isinstance(result, StandIn) else result
        if getattr(result, "mask", None) is not self.mask:
            self.graph.refuse("a write of a selection that varies")
        if self.graph.delegate is not None:
            self[...] = value
            return self
        value, shape = storable(self.graph, self.value, value), shape_of(self.value)
        self.become(self.graph.broadcast(value, shape) if shape_of(value) != shape else value)
        return self

    def __array_ufunc__(self, ufunc: Ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        graph, name, (out,) = self.graph, ufunc.__name__, options.pop("out", (None,))
        if method == "reduce" and name in _REDUCTIONS:
            result = run(graph, _REDUCTIONS[name], getattr(ufunc, method), *inputs, **({"axis": 0} | options))
        elif method == "outer":
            first, second = (item if isinstance(item, StandIn) else np.asarray(item) for item in inputs)
            result = ufunc(first[(..., *[None] * second.ndim)], second)
        elif method == "accumulate" and name == "add":
            result = run(graph, "cumsum", np.cumsum, *inputs, **({"axis": 0} | options))
        elif method != "__call__" or getattr(ufunc, "nout", 1) != 1:
            result = run(graph, f"{name}.{method}", getattr(ufunc, method), *inputs, **options)
        else:
            where = options.pop("where", True)
            result = run(graph, name, ufunc, *inputs, **options)
            if where is not True:
                result = run(graph, "where", np.where, where, result, np.nan if out is None else out)
        if isinstance(out, StandIn):
            return out._overwrite(result)
        if out is not None:
            raise NotRecordable("a write into an array that is not its own")
        return result

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Any:
        if function.__name__ in ("copyto", "put", "place", "putmask", "fill_diagonal", "put_along_axis"):
            raise NotRecordable(function.__name__)
        if "scimath" in function.__module__:  # these have the names of the plain functions, but go on in the complex
            raise NotRecordable(f"emath.{function.__name__}")
        return run(self.graph, function.__name__, function, *args, **options)

    def __array_namespace__(self, **options: Any) -> Any:
        return _Namespace(self.graph)


@dataclass(frozen=True)
class _Places:
    """Where a test that depends on the parameters holds. It is good for indexing and nothing else."""

    test: Symbol


def _as_key(key: Any) -> Any:
    item = key[0] if type(key) is tuple and len(key) == 1 else key
    return item.test if isinstance(item, _Places) else unwrapped(key)


def is_symbolic(stand_in: StandIn) -> bool:
    return isinstance(stand_in.owner._value, Symbol)


def unwrapped(item: Any) -> Value:
    if issubclass(type(item), Disguised):
        real = object.__getattribute__(item, "real")
        return unwrapped(real) if isinstance(real, StandIn) else real
    if isinstance(item, StandIn):
        return item.value if item.mask is None else item.graph.refuse("a selection that varies, as a whole")
    if isinstance(item, np.ndarray) and item.dtype == object:
        return unwrapped(item.tolist())
    if isinstance(item, slice):
        return slice(*map(unwrapped, (item.start, item.stop, item.step)))
    if type(item) in (list, tuple):
        return type(item)(map(unwrapped, item))
    return backend_of(item).to_host(item) if backend_of(item).is_gpu else item


def wrapped(graph: ModelGraph, value: Value) -> Any:
    if type(value) in (list, tuple):
        return type(value)(wrapped(graph, item) for item in value)
    is_delegated = graph.delegate is not None and backend_of(value).compiles
    is_array = isinstance(value, Symbol) or (type(value) is np.ndarray and value.ndim > 0) or is_delegated
    return StandIn(graph, value) if is_array else value


def typed(result: Any, is_integer: bool) -> Any:
    if isinstance(result, StandIn) and isinstance(result.value, Symbol):
        result.is_integer = is_integer and not is_test(result.value)
    return result


def stand_ins_in(items: Any) -> Iterator[StandIn]:
    if isinstance(items, StandIn):
        yield items
    elif type(items) in (list, tuple) or (isinstance(items, np.ndarray) and items.dtype == object and items.ndim):
        for item in items:
            yield from stand_ins_in(item)


def run(graph: ModelGraph, name: str, original: Any, *args: Any, **options: Any) -> Any:
    """The function of this name. While all its arguments are known, that is the library's own."""
    if name == "clip" and args[3:]:
        args, options = args[:3], options | {"out": args[-1]}
    if isinstance(out := options.get("out"), StandIn):
        return out._overwrite(run(graph, name, original, *args, **(options | {"out": None})))
    may_alias = aliases.may_be_view(name, options)
    options = {key: value for key, value in options.items() if key != "device" and value is not None}
    result = _result(graph, name, original, args, options, may_alias)
    if isinstance(result, StandIn):
        result.is_array = name in ("array", "asarray", "asanyarray", "where") or name.endswith("_like")
    return typed(result, integers.gives_integers(name, args, options))


def _result(
    graph: ModelGraph, name: str, original: Any, args: tuple[Any, ...], options: dict[str, Any], may_alias: bool
) -> Any:
    masks = {item.mask for item in stand_ins_in(args) if item.mask is not None}
    if masks:
        return _on_selection(graph, name, original, masks, args, options)
    values, named = unwrapped(args), {key: unwrapped(value) for key, value in options.items()}
    if graph.delegate is not None:
        result, source = graph.delegate.call(original, *values, **named), args[0] if args else None
        is_alias = may_alias and isinstance(source, StandIn) and backend_of(result).compiles
        return source.sharing_memory(result) if source is not None and is_alias else wrapped(graph, result)
    if not holds_symbols([values, list(named.values())]):
        is_pure = isinstance(original, np.ufunc)
        return (
            wrapped(graph, original(*values, **named))
            if is_pure
            else calling_with_copies(graph, original, args, options)
        )
    if name in ("where", "nonzero", "flatnonzero") and len(values) == 1 and len(shape_of(values[0])) == 1:
        places = _Places(graph.as_test(values[0]))
        return places if name == "flatnonzero" else (places,)
    ufunc = getattr(original, "ufunc", original)  # Numba wraps its own
    is_ufunc = isinstance(ufunc, np.ufunc | SpecialKernel) and not getattr(ufunc, "signature", None)
    if is_ufunc and not functions.is_elementwise(name):
        return StandIn(graph, functions.special(graph, original, [as_array(graph, value) for value in values], named))
    result = functions.call(graph, name, original, *values, **named)
    source = args[name == "einsum"]
    if may_alias and not is_ufunc and isinstance(source, StandIn) and isinstance(result, Symbol):
        return source.sharing_memory(result)
    return wrapped(graph, result)


def calling_with_copies(graph: ModelGraph, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """A library's own function, on known values. It may write to its arguments, or give views of them."""
    copies = {item: np.array(item.value) for item in stand_ins_in([args, list(options.values())])}

    def copied(item: Any) -> Any:
        return (
            type(item)(map(copied, item))
            if type(item) in (list, tuple)
            else copies[item]
            if isinstance(item, StandIn)
            else unwrapped(item)
        )

    def found(result: Any) -> Any:
        if type(result) in (list, tuple):
            return type(result)(map(found, result))
        for source, array in copies.items() if type(result) is np.ndarray and result.ndim else ():
            if np.may_share_memory(result, array):
                return source.sharing_memory(source.value if result is array else result)
        return wrapped(graph, result)

    result = function(*copied(args), **{key: copied(item) for key, item in options.items()})
    for source, array in copies.items():
        if array.tobytes() != np.asarray(source.value).tobytes():
            source.become(array)
    return found(result)


def _on_selection(
    graph: ModelGraph, name: str, original: Any, masks: set[Symbol], args: tuple[Any, ...], options: dict[str, Any]
) -> StandIn:
    """It is worked out for all the entries, of which the mask's will be kept."""
    mask = masks.pop()
    is_selected = [isinstance(item, StandIn) and item.mask is mask for item in args]
    whole = [StandIn(graph, item.value) if flag else item for item, flag in zip(args, is_selected)]
    if name == "sum" and len(args) == 1:
        return run(graph, name, original, StandIn(graph, graph.apply("where", mask, args[0].value, 0.0)), **options)
    is_elementwise = functions.is_elementwise(name) or isinstance(original, np.ufunc) or name == "copy"
    if masks or not is_elementwise or any(np.shape(item) for item, flag in zip(args, is_selected) if not flag):
        graph.refuse(f"{name} of a selection that varies")
    return StandIn(graph, run(graph, name, original, *whole, **options).value, mask)


class _Namespace:
    """Answers to the names of the array API and of NumPy."""

    def __init__(self, graph: ModelGraph, library: Foreign = np) -> None:
        self._graph, self._library = graph, library

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._library, name)
        if name in ("fft", "linalg") and self._library is np:
            return _Namespace(self._graph, found)
        if not callable(found) or isinstance(found, type):
            return found
        return lambda *args, **options: run(self._graph, getattr(found, "__name__", name), found, *args, **options)
