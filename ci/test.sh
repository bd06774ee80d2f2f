#!/usr/bin/env bash
# Sets everything up, lints, checks types, and tests on NumPy, array-api-strict and JAX. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_test_environment
ruff check .
ruff format --check .
mypy
pytest -q -n auto --dist worksteal -m "not slow" "$@"
