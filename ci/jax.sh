#!/usr/bin/env bash
# Every test in every JAX configuration, fully optimised. It takes several times as long as test.sh.
# It runs the newest JAX that this Python can have (PYTHON picks another), or with JAX=oldest the oldest that lsqx allows.
source "$(dirname "$0")/environment.sh"
if [ "${JAX:-newest}" = oldest ]; then
    oldest=$(sed -n 's/^jax = \["jax>=\(.*\)"\]/\1/p' pyproject.toml)
    use_environment .venv-jax-oldest "[test]" "jax==$oldest.0" "jaxlib==$oldest.0"
else
    use_environment .venv-jax-newest "[test]" --upgrade jax
fi
python -c "import jax; print('JAX', jax.__version__)"
LSQX_TEST_THOROUGH=1 LSQX_TEST_BACKENDS=$(echo jax{,-kernels}{,-32}{,-jit} | tr ' ' ,) \
    pytest -q -n auto --dist worksteal -k "jax or derivatives or pytree" "$@"
