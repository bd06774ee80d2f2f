#!/usr/bin/env bash
# The tests on real CuPy: on the GPU if there is one, and otherwise on an emulated device. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_cupy_environment
LSQX_TEST_BACKENDS=cupy,cupy-fused pytest -q -n 2 --dist worksteal -k "cupy or emulator" "$@"
