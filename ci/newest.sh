#!/usr/bin/env bash
# A short run on what a new user gets: the newest Python, and the newest JAX, NumPy and llvmlite for it.
source "$(dirname "$0")/environment.sh"
command -v micromamba >/dev/null || skip "micromamba is not installed"
export PYTHON=$PWD/.venv-newest-python/bin/python
[ -x "$PYTHON" ] || micromamba create -q -y -p "$PWD/.venv-newest-python" -c conda-forge python >/dev/null ||
    skip "the newest Python could not be installed"
use_environment .venv-newest "[fast,jax,progress]" "${FOREIGN_PACKAGES[@]}" array-api-strict equinox lmfit pandas pytest-xdist
python -c "import sys, jax, numpy; print('Python', sys.version.split()[0], 'JAX', jax.__version__, 'NumPy', numpy.__version__)"
LSQX_TEST_BACKENDS=numpy,fused,jax-jit,jax-kernels-jit pytest -q -r fE -n auto --dist worksteal -m "not slow" "${ROUTE_TESTS[@]}" \
    tests/record/test_running.py tests/record/test_wider_models.py tests/nonlinear/test_repeats.py \
    tests/adapters/test_fitter.py::test_the_model_stays_as_it_was \
    tests/nonlinear/test_fit.py tests/nonlinear/test_least_squares.py tests/lm/test_derivatives.py tests/driver/test_jax.py \
    tests/driver/test_jax_kernels.py tests/nonlinear/test_trees.py "$@"
