#!/usr/bin/env bash
# The tests that run on each backend, on NumPy (fused and not) and array-api-strict.
source "$(dirname "$0")/environment.sh"
use_test_environment
LSQX_TEST_THOROUGH=1 LSQX_TEST_BACKENDS=numpy,fused,strict pytest -q -n auto -k "numpy or fused or strict" "$@"
