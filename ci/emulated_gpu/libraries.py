"""NVIDIA's closed kernels, which come as no PTX: NumPy and SciPy stand in for cuBLAS, cuSOLVER, cuSPARSE and sorts."""

import ctypes
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}  # by cudaDataType
_CONSTANTS = {"OP_N": 0, "OP_T": 1, "OP_C": 2, "GEMM_DEFAULT": -1, "GEMM_DEFAULT_TENSOR_OP": 99, "COMPUTE_32F": 68}
_CONSTANTS |= {"COMPUTE_32F_PEDANTIC": 69, "COMPUTE_32F_FAST_TF32": 77, "COMPUTE_64F": 70, "COMPUTE_64F_PEDANTIC": 71}
_CONSTANTS = {f"CUBLAS_{name}": value for name, value in _CONSTANTS.items()}


def _view(pointer: int, dtype: Any, shape: tuple[int, ...], steps: tuple[int, ...]) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    span = size * (1 + sum((length - 1) * step for length, step in zip(shape, steps)))
    return np.ndarray(shape, dtype, (ctypes.c_char * span).from_address(pointer), 0, [size * s for s in steps])


def _operand(pointer: int, dtype: Any, turn: int, rows: int, columns: int, lead: int, step: int, count: int) -> Any:
    stack = _view(pointer, dtype, (count, rows, columns), (step, lead, 1) if turn else (step, 1, lead))
    return stack.conj() if turn == 2 else stack


def _products(counts: Counter[str]) -> dict[str, Callable[..., None]]:
    """cuBLAS's matrix products. All their arguments are integers: addresses, sizes and flags."""

    def strided(*arguments: int) -> None:
        _, ta, tb, m, n, k, alpha, a, kind, lda, sa, b, _, ldb, sb, beta, c, _, ldc, sc, count, *_rest = arguments
        counts["launches"] += 1
        dtype = _TYPES[kind]
        gain, kept = (_view(pointer, dtype, (), ()) for pointer in (alpha, beta))
        out = _operand(c, dtype, 0, m, n, ldc, sc, count)
        with np.errstate(all="ignore"):
            product = _operand(a, dtype, ta, m, k, lda, sa, count) @ _operand(b, dtype, tb, k, n, ldb, sb, count)
            out[...] = gain * product + (kept * out if kept else 0)

    def single(*arguments: int) -> None:
        _, ta, tb, m, n, k, alpha, a, kind, lda, b, _, ldb, beta, c, _, ldc, *_rest = arguments
        strided(0, ta, tb, m, n, k, alpha, a, kind, lda, 0, b, 0, ldb, 0, beta, c, 0, ldc, 0, 1)

    def by_pointers(kind: int, *arguments: int) -> None:
        _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count = arguments
        counts["launches"] -= count - 1
        for a_, b_, c_ in zip(*(_view(pointer, np.uintp, (count,), (1,)).tolist() for pointer in (a, b, c))):
            single(0, ta, tb, m, n, k, alpha, a_, kind, lda, b_, 0, ldb, beta, c_, 0, ldc)

    batched = {f"{letter}gemmBatched": partial(by_pointers, kind) for letter, kind in zip("sdcz", _TYPES)}
    return {"gemmEx": single, "gemmStridedBatchedEx": strided, **batched}


def install(counts: Counter[str]) -> None:
    import cupy_backends.cuda.libs

    cublas = ModuleType("cupy_backends.cuda.libs.cublas")
    vars(cublas).update(_CONSTANTS, create=lambda: 1, destroy=lambda _: None, **_products(counts))
    cupy_backends.cuda.libs.cublas = sys.modules[cublas.__name__] = cublas

    import cupy
    from cupy.cuda import thrust

    def rows(pointer: int, dtype: Any, shape: Any) -> np.ndarray:
        counts["launches"] += 1
        return _view(pointer, dtype, (int(np.prod(shape)),), (1,)).reshape(shape)

    def argsort(dtype: np.dtype, index: int, data: int, _keys: int, shape: list[int], *_: object) -> None:
        rows(index, np.int64, shape)[...] = np.argsort(rows(data, dtype, shape), kind="stable")

    thrust.sort = lambda dtype, data, _keys, shape, *_: rows(data, dtype, shape).sort()
    thrust.argsort = argsort
    _install_factorisations(cupy, counts)
    _install_sparse(counts)


def _unfinished_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Like cuSOLVER, it leaves a matrix that is not positive definite part done, and without NaN."""
    from scipy.linalg import get_lapack_funcs

    return np.asarray(get_lapack_funcs("potrf", [matrix])(matrix, lower=True)[0], matrix.dtype)


def _solve_triangular(a: np.ndarray, b: np.ndarray, lower: bool = False) -> np.ndarray:
    from scipy.linalg import get_blas_funcs

    if a.shape[:-2] != b.shape[:-2]:
        raise ValueError("incompatible batch count")
    solve = get_blas_funcs("trsm", [a])
    return np.vectorize(lambda a, b: solve(1, a, b, lower=lower), signature="(n,n),(n,k)->(n,k)")(a, b)


def _install_factorisations(cupy: ModuleType, counts: Counter[str]) -> None:
    import cupyx.scipy.linalg

    def on_device(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arrays: Any, **options: Any) -> Any:
            counts["launches"] += 1
            views = (_view(a.data.ptr, a.dtype, a.shape, tuple(s // a.itemsize for s in a.strides)) for a in arrays)
            results = function(*views, **options)
            return tuple(map(cupy.asarray, results)) if isinstance(results, tuple) else cupy.asarray(results)

        return run

    cupy.linalg.svd, cupy.linalg.qr = on_device(np.linalg.svd), on_device(np.linalg.qr)
    cupy.linalg.cholesky = on_device(np.vectorize(_unfinished_cholesky, signature="(n,n)->(n,n)"))
    cupyx.scipy.linalg.solve_triangular = on_device(_solve_triangular)


def _install_sparse(counts: Counter[str]) -> None:
    """As much as CuPy's own LSMR needs, for matrices that have no duplicate entries."""
    import cupy.cublas
    import cupyx
    import cupyx.scipy.sparse as on_device
    from scipy import sparse

    def on_host(a: Any) -> Any:
        counts["launches"] += 1
        return getattr(sparse, f"{a.format}_matrix")((a.data.get(), a.indices.get(), a.indptr.get()), shape=a.shape)

    def without_duplicates(a: Any) -> None:
        assert on_host(a).has_canonical_format, "the emulator cannot sum duplicate entries"

    def to_coo(a: Any, data: Any, indices: Any) -> Any:
        return on_device.coo_matrix._from_parts(data, cupy.asarray(on_host(a).tocoo().row), indices, a.shape)

    cusparse = ModuleType("cupyx.cusparse")
    vars(cusparse).update(
        check_availability=lambda name: name in ("spmv", "sparseToDense"),
        spmv=lambda a, x, transa=False: cupy.asarray((on_host(a).T if transa else on_host(a)) @ x.get()),
        sparseToDense=lambda a: cupy.asarray(on_host(a).toarray(order="F")),
        csr2coo=to_coo,
        MatDescriptor=SimpleNamespace(create=lambda: None),
    )
    cupyx.cusparse = sys.modules[cusparse.__name__] = cusparse
    on_device.csr_matrix.sum_duplicates = on_device.csc_matrix.sum_duplicates = without_duplicates
    cupy.cublas.nrm2 = lambda x: cupy.asarray(np.linalg.norm(x.get()))
