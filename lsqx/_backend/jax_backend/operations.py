"""The backend's operations, in the forms that XLA compiles best."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import SimpleNamespace

import jax
import jax.extend.core
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from ..base import Backend, Data, State
from ..special import special_name
from ..types import Array, Device, DType, Scalar, Ufunc
from . import loops
from .callbacks import call_on_host
from .householder import householder_qr
from .in_range import are_real_alike, power, quotient
from .loops import varying_like
from .special import counterpart

_UNROLLED_SIZE = 12  # beyond it, sums that are written out take too long to compile
_MOST_IN_TURN = 1024  # entries that are combined one after another, each with a division and a root

with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()

_updated_in_place = jax.jit(lax.dynamic_update_slice, donate_argnums=0)


class JaxBackend(Backend):
    name = "jax"
    compiles = True

    def __init__(self) -> None:
        self.xp = _namespace()

    @property
    def tile_bytes(self) -> int:  # type: ignore[override]
        return 1 << 20 if self.groups_tiles else 1 << 30

    @property
    def groups_tiles(self) -> bool:  # type: ignore[override]
        """A tile that fits a CPU's cache takes less time than a call does."""
        return bool(self.default_device().platform == "cpu")

    @property
    def has_x64(self) -> bool:
        return bool(jax.config.jax_enable_x64)

    def default_device(self) -> Device:
        """The user's choice in this thread, if there is one."""
        chosen = jax.config.jax_default_device
        return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return np.dtype(dtype)

    def own_dtype(self, dtype: np.dtype) -> DType:
        return jax.dtypes.canonicalize_dtype(dtype)

    def widest_float(self, device: Device) -> np.dtype:
        return np.dtype(self.own_dtype(np.dtype("float64")))

    def device_of(self, array: Array) -> Device:
        """The one device that the array is committed to, if there is one."""
        if isinstance(array, jax.core.Tracer) or not array.committed or len(array.devices()) > 1:
            return None
        return next(iter(array.devices()))

    @contextlib.contextmanager
    def double_precision(self) -> Iterator[None]:
        """For host data: float64, and no part in a trace that may be under way, in this thread only."""
        with jax.enable_x64(True), jax.core.eval_context():
            yield

    def thread_settings(self) -> Callable[[], contextlib.AbstractContextManager[object]]:
        return partial(jax.enable_x64, self.has_x64)

    @contextlib.contextmanager
    def working_on(self, device: Device) -> Iterator[None]:
        with (
            np.errstate(all="ignore"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def from_host(self, values: np.ndarray, device: Device) -> Array:
        return jax.device_put(values) if device is None else jax.device_put(values, device)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(jax.device_get(array))

    def are_on_one_cpu(self, arrays: Sequence[Array]) -> bool:
        """A tracer tells only its mesh, so it is taken to be where the other arrays are, or on the default device."""
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
        if not all(mesh.empty or (mesh.size == 1 and mesh.are_all_axes_auto) for mesh in meshes):
            return False
        devices = {device for array in arrays if self.has_values(array) for device in array.devices()}
        return len(devices) <= 1 and next(iter(devices), self.default_device()).platform == "cpu"

    def as_host_view(self, array: Array) -> np.ndarray | None:
        devices = () if isinstance(array, jax.core.Tracer) else array.devices()
        return np.asarray(array) if len(devices) == 1 and next(iter(devices)).platform == "cpu" else None

    def constant(self, values: Array, like: Array, dtype: DType = None) -> Array:
        return jnp.asarray(np.asarray(values, dtype=like.dtype if dtype is None else dtype))

    def full(self, shape: tuple[int, ...], value: Scalar, like: Array, dtype: DType = None) -> Array:
        return jnp.full(shape, value, like.dtype if dtype is None else dtype)

    def arange(self, count: int, like: Array) -> Array:
        return jnp.arange(count, dtype=jnp.int32)

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer) or jax.extend.core.get_opaque_trace_state() != _NO_TRACE

    def has_values(self, array: Array) -> bool:
        return not isinstance(array, jax.core.Tracer)

    def surely_all(self, mask: Array) -> bool:
        return not isinstance(mask, jax.core.Tracer) and bool(self.to_host(mask).all())

    def stop_gradient(self, array: Array) -> Array:
        return lax.stop_gradient(array)

    def with_finite_slopes(
        self, function: Callable[..., Array], operands: Sequence[Array], is_root: bool, both_ways: bool = True
    ) -> Array:
        """Forward, it is enough to drop a slope where the value becomes finite again. In reverse, a branch that `where`
        does not take sends back zero times the infinity, so the way into the function must be closed too."""
        result = function(*operands)
        is_real = [isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jnp.inexact) for a in operands]
        watched = [array for array, flag in zip(operands, is_real) if flag] + [result] * both_ways
        is_regular = functools.reduce(jnp.logical_and, map(jnp.isfinite, watched), True)
        if is_root:
            is_whole_power = len(operands) > 1 and operands[1] == jnp.round(operands[1])
            is_regular = is_regular & ((operands[0] != 0) | is_whole_power)

        def held(array: Array) -> Array:
            return jnp.where(is_regular, array, lax.stop_gradient(array))

        return held(function(*(held(a) if flag else a for a, flag in zip(operands, is_real))) if both_ways else result)

    def quotient(self, numerator: Array, divisor: Array) -> Array:
        dtype = jnp.result_type(numerator, divisor, 1.0)
        return quotient(*jnp.broadcast_arrays(jnp.asarray(numerator, dtype), jnp.asarray(divisor, dtype)))

    def power(self, base: Array, exponent: Array) -> Array:
        if isinstance(base, jax.Array) and isinstance(exponent, jax.Array) and are_real_alike(base, exponent):
            return power(*jnp.broadcast_arrays(base, exponent))
        return jnp.pow(base, exponent)

    def gradient(self, function: Callable[[Array], Array], params: Array) -> Array:
        return jax.grad(lambda point: function(point).sum())(params)

    def hessian(self, function: Callable[[Array], Array], params: Array) -> Array:
        """A few columns are found in turn, which keeps a tile in the cache and takes a third of the time."""
        change, n = jax.linearize(partial(self.gradient, function), params)[1], len(params)
        sizes = jnp.abs(jnp.nan_to_num(lax.stop_gradient(params)))

        def along(direction: Array) -> Array:
            # Beside a vast unknown, what a change of 1 does to a reciprocal would underflow.
            size = jnp.maximum(jnp.sum(direction[:, None] * sizes, axis=0), 1)
            return change(direction[:, None] * size) / size

        directions = jnp.eye(n, dtype=params.dtype)
        return jax.vmap(along)(directions) if self.prefers_native(n, params) else lax.map(along, directions)

    def root(
        self, balance: Callable[[Array], Array], solve: Callable[[Array], tuple[Array, Data]], start: Array
    ) -> tuple[Array, Data]:
        def along_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
            matrix = jax.jacfwd(linear)(start)[:, 0, :, 0]
            scale = jnp.sqrt(jnp.where(jnp.diagonal(matrix) == 0, 1, jnp.abs(jnp.diagonal(matrix))))[:, None]
            return self.matmul(jnp.linalg.pinv(matrix / scale / scale.T), change / scale) / scale

        dtypes: list[np.dtype] = []

        def solved(_: object, first: Array) -> tuple[Array, Data]:
            found, rest = solve(first)
            dtypes[:] = [array.dtype for array in jax.tree.leaves(rest)]
            return found, jax.tree.map(lambda array: array.astype(found.dtype), rest)  # an integer has no tangent

        found, rest = lax.custom_root(balance, start, solved, along_tangent, has_aux=True)
        leaves, tree = jax.tree.flatten(lax.stop_gradient(rest))
        return found, tree.unflatten([array.astype(dtype) for array, dtype in zip(leaves, dtypes)])

    def call_ufunc(self, ufunc: Ufunc, *operands: Array) -> Array:
        """One that JAX lacks is called on the host."""
        name, dtype = ufunc.__name__, jnp.result_type(*operands)
        dtype = jnp.result_type(dtype, 1j) if name == "wofz" else dtype
        if getattr(np, name, None) is ufunc and hasattr(jnp, name):
            return getattr(jnp, name)(*operands)
        if special_name(ufunc) and (function := counterpart(name)) and (dtype.kind == "f" or name == "wofz"):
            return function(*operands)
        return call_on_host(
            ufunc,
            [
                jnp.asarray(array, dtype if array.dtype.kind == "c" else np.finfo(dtype).dtype)
                for array in jnp.broadcast_arrays(*operands)
            ],
            dtype,
        )

    def matmul(self, a: Array, b: Array) -> Array:
        # The default on recent GPUs is TF32, which has ten bits.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def multiplies_elementwise(self, a: Array, b: Array) -> bool:
        return bool(min(a.shape[0], b.shape[1]) == 1 or a.shape[1] <= _UNROLLED_SIZE)

    def elementwise_product(self, a: Array, b: Array) -> Array:
        if not 0 < a.shape[1] <= _UNROLLED_SIZE:
            return super().elementwise_product(a, b)
        return _total([a[:, k, None, :] * b[None, k] for k in range(a.shape[1])])

    def normal_equations(self, design: Array, rhs: Array) -> tuple[Array, Array]:
        n = design.shape[1]
        if rhs.shape[-1] == design.shape[-1] == 1:
            # For a product with a vector, XLA would transpose the whole matrix first.
            return self.matmul(design[..., 0].T, design[..., 0])[..., None], self.matmul(rhs.T, design[..., 0]).T
        if self.prefers_native(n, design):
            return super().normal_equations(design, rhs)
        sums = self.gram([*(design[:, i] for i in range(n)), rhs])
        return sums[:n, :n], sums[:n, n]

    def residual_sums(self, design: Array, residual: Array) -> tuple[Array, Array]:
        n = design.shape[1]
        if self.prefers_native(n, design) or len(design) == 0:
            return super().residual_sums(design, residual)
        sums = _sum_products([(residual, column) for column in (residual, *(design[:, i] for i in range(n)))])
        return sums[0], sums[1:]

    def less_products(self, start: Array, a: Sequence[Array], b: Sequence[Array]) -> Array:
        return functools.reduce(lambda rest, pair: rest - pair[0] * pair[1], zip(a, b), start)

    def materialised(self, array: Array) -> Array:
        # XLA repeats cheap arithmetic for everything that uses its result, but never a square root.
        if array.dtype == bool:
            return jnp.sqrt(array.astype(jnp.float32)) > 0
        root = jnp.sqrt(array)
        return root * jnp.abs(root + 0.0)

    def gram(self, columns: Sequence[Array]) -> Array:
        columns = jnp.broadcast_arrays(*columns)
        k, rows = len(columns), columns[0].shape[0]
        if k > _UNROLLED_SIZE + 1 or rows == 0:
            return super().gram(columns)
        # Without the barrier XLA evaluates the model again for each pair of columns.
        columns = lax.optimization_barrier(columns)
        pairs = [(i, j) for i in range(k) for j in range(i + 1)]
        sums = _sum_products([(columns[i], columns[j]) for i, j in pairs])
        place = [[pairs.index((max(i, j), min(i, j))) for j in range(k)] for i in range(k)]
        return sums[np.array(place)]

    def prefers_native(self, n: int, like: Array) -> bool:
        # Written out, a factorisation runs faster but takes longer to compile, which a few problems do not repay.
        return n > _UNROLLED_SIZE or like.shape[-1] <= 32

    def native_norms(self, matrix: Array) -> Array | None:
        """For a lone problem, one reduction is a quarter as much to compile. Across a tile it would run slowly."""

        def hypotenuse(a: Array, b: Array) -> Array:
            small, large = lax.min(abs(a), abs(b)), lax.max(abs(a), abs(b))
            return large * lax.sqrt(1 + lax.square(small / lax.select(large > 0, large, jnp.ones_like(large))))

        if matrix.shape[-1] > 1 or len(matrix) > _MOST_IN_TURN:
            return None
        lengths = jnp.abs(lax.reduce(matrix, np.zeros((), matrix.dtype), hypotenuse, (0,)))
        return jnp.where(lengths < jnp.inf, lengths, jnp.nan)

    def native_cholesky(self, matrices: Array) -> Array:
        return jnp.linalg.cholesky(matrices)

    def native_solve_triangular(self, matrices: Array, rhs: Array, lower: bool) -> Array:
        matrices = jnp.broadcast_to(matrices, (rhs.shape[0], *matrices.shape[1:]))
        with jax.default_matmul_precision("highest"):
            return lax.linalg.triangular_solve(matrices, rhs, left_side=True, lower=lower)

    def native_qr(self, matrices: Array, with_q: bool) -> tuple[Array | None, Array] | None:
        count, rows, n = matrices.shape
        if rows < n or (n > _UNROLLED_SIZE and count <= n):  # few calls, each with much to do
            return _library_qr(matrices, with_q)
        ways = {"cpu": partial(_library_qr, with_q=with_q), "default": partial(householder_qr, with_q=with_q)}
        return lax.platform_dependent(matrices, **ways)

    def put_rows(self, target: Array, index: np.ndarray, values: Array) -> Array:
        return target.at[index].set(values)

    def put_block(self, target: Array, index: tuple[slice, ...], values: Array) -> Array:
        return _updated_in_place(target, values, [part.start for part in index] + [0] * (target.ndim - len(index)))

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        if index.shape[-1] == 1:
            return jnp.zeros((size, *values.shape[1:]), values.dtype).at[index[:, 0]].add(values)
        values = jnp.broadcast_to(values, (*values.shape[:-1], index.shape[-1]))
        add = jax.vmap(lambda i, v: jnp.zeros((size, *v.shape[1:]), v.dtype).at[i].add(v), -1, -1)
        return add(index, values)

    def iterate(self, step: Callable[[State, Data], State], state: State, data: Data, brief: bool = False) -> State:
        return loops.iterate(step, state, data)

    def scan(
        self, step: Callable[[State, Array], tuple[State, Array]], state: State, items: Array, length: int
    ) -> tuple[State, Array]:
        return lax.scan(step, varying_like(state, (state, items)), items, length)


def _library_qr(matrices: Array, with_q: bool) -> tuple[Array | None, Array]:
    return tuple(jnp.linalg.qr(matrices)) if with_q else (None, jnp.linalg.qr(matrices, mode="r"))


def _written_out(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Over a short first axis XLA's reduction is not vectorised, and does not fuse with its neighbours."""

    def reduction(array: Array, axis: int | None = None, **options: object) -> Array:
        is_plain = not options and (reduce in (jnp.any, jnp.all)) == (array.dtype == bool)
        if axis == 0 and is_plain and array.ndim > 1 and 0 < len(array) <= _UNROLLED_SIZE:
            return functools.reduce(combine, (lax.index_in_dim(array, i, keepdims=False) for i in range(len(array))))
        return reduce(array, axis=axis, **options)

    return reduction


def _namespace() -> SimpleNamespace:
    pairs = {
        "sum": jnp.add,
        "any": jnp.logical_or,
        "all": jnp.logical_and,
        "max": jnp.maximum,
        "min": jnp.minimum,
    }
    return SimpleNamespace(**vars(jnp) | {name: _written_out(getattr(jnp, name), f) for name, f in pairs.items()})


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _sum_products(pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Sums over rows of each pair's product. XLA's own reduction is slow, so most of it is written out."""
    rows = pairs[0][0].shape[0]
    parts = next((p for p in (8, 7, 6, 5, 9, 10, 4) if rows % p == 0), min(8, rows))
    size = rows // parts

    def folded(a: Array, b: Array) -> Array:
        return _total([a[i * size : (i + 1) * size] * b[i * size : (i + 1) * size] for i in range(parts)])

    stacked = jnp.stack([folded(a, b) for a, b in pairs])
    sums = _total([stacked[:, i] for i in range(size)]) if size <= 16 else stacked.sum(axis=1)
    if rest := rows - parts * size:
        sums += jnp.stack([a[-rest:] * b[-rest:] for a, b in pairs]).sum(axis=1)
    return sums


JAX = JaxBackend()
