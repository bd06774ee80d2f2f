#!/usr/bin/env bash
# The tests that run on each backend, on NumPy and array-api-strict.
source "$(dirname "$0")/environment.sh"
use_test_environment
LSQX_TEST_BACKENDS=numpy,strict pytest -q -n auto -k "numpy or strict" "$@"
