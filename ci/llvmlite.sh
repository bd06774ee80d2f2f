#!/usr/bin/env bash
# The fused route on the oldest llvmlite that lsqx allows, and on the one that Numba picks, each beside Numba.
# test.sh runs the newest.
source "$(dirname "$0")/environment.sh"
use_test_environment
oldest=$(sed -n 's/^fast = \["llvmlite>=\(.*\)"\]/\1/p' pyproject.toml)
for llvmlite in "llvmlite==$oldest.0" llvmlite; do
    # These packages come before the environment's own, so Numba has the NumPy that it asks for.
    folder=".venv/beside/$llvmlite"
    [ -d "$folder" ] || install --target "$folder" "$llvmlite" numba
    PYTHONPATH="$PWD/$folder" python -c "import numba, llvmlite; print('Numba', numba.__version__, 'llvmlite', llvmlite.__version__)"
    PYTHONPATH="$PWD/$folder" LSQX_TEST_BACKENDS=fused pytest -q -r fE -n auto --dist worksteal \
        -k "fused or numba" tests/fused tests/driver tests/model tests/nonlinear/test_fit.py "$@"
done
