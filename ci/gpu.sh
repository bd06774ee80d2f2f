#!/usr/bin/env bash
# For a Linux machine with an NVIDIA GPU: the tests on CuPy and on JAX with CUDA. CUDA=12 suits an older driver.
source "$(dirname "$0")/environment.sh"
cuda=${CUDA:-13}
use_environment ".venv-cuda$cuda" "[test,cuda$cuda]" "jax[cuda$cuda]" "cupy-cuda${cuda}x[ctk]"
export XLA_PYTHON_CLIENT_PREALLOCATE=false
# Without a working GPU the tests would skip or fall back to the CPU, and seem to pass.
python -c "import cupy, jax; assert cupy.arange(3).sum() == 3; assert jax.default_backend() == 'gpu'"
LSQX_TEST_THOROUGH=1 LSQX_TEST_BACKENDS=cupy,jax,jax-jit,jax-32,jax-32-jit pytest -q "$@"
