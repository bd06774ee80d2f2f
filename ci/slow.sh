#!/usr/bin/env bash
# The tests that test.sh leaves out, which mostly wait for XLA's compiler. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_test_environment
pytest -q -n auto --dist worksteal -m slow "$@"
