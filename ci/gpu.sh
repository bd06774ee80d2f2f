#!/usr/bin/env bash
# All that needs an NVIDIA GPU: the tests on CuPy and JAX, and then fits a second. Without one, it tries the same on the
# emulator, where the rates mean nothing. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_cupy_environment
if has_gpu; then
    LSQX_TEST_THOROUGH=1 LSQX_TEST_BACKENDS=cupy,cupy-fused,jax,jax-jit,jax-32,jax-32-jit pytest -q "$@"
else
    bash ci/cupy.sh "$@"
fi
python -m benchmarks kernels gpu
