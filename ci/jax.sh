#!/usr/bin/env bash
# Every test in every JAX configuration, fully optimised. It takes several times as long as test.sh.
source "$(dirname "$0")/environment.sh"
use_test_environment
LSQX_TEST_THOROUGH=1 LSQX_TEST_BACKENDS=jax,jax-jit,jax-32,jax-32-jit pytest -q -n auto "$@"
