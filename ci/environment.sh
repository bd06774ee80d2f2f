# Sourced by the other scripts: `use_environment FOLDER EXTRAS [PACKAGE...]` makes a virtual environment with lsqx
# in it, and enters it. PYTHON picks the interpreter.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE # hundreds of processes import the same modules
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# uv takes a tenth of pip's time. It does not read pip's settings, so pip is there for a machine that needs them.
install() {
    [ -x "$(dirname "$(command -v python)")/uv" ] || python -m pip install --quiet --disable-pip-version-check uv || true
    uv pip install --quiet --python "$(command -v python)" "$@" ||
        python -m pip install --quiet --disable-pip-version-check --no-compile "$@"
}

use_environment() {
    local folder=$1 extras=$2
    shift 2
    [ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
    export PATH="$PWD/$folder/bin:$PATH"
    install --editable ".$extras" "$@"
}

use_test_environment() {
    use_environment .venv "[test]"
}

has_gpu() {
    nvidia-smi --list-gpus >/dev/null 2>&1
}

# CuPy on the machine's GPU if it has one (CUDA=12 suits an older driver), and otherwise on the emulator.
use_cupy_environment() {
    local cuda=${CUDA:-13}
    if has_gpu; then
        use_environment ".venv-cuda$cuda" "[test,benchmark,cuda$cuda]" "jax[cuda$cuda]" "cuda-toolkit[nvcc]==$cuda.*"
        export XLA_PYTHON_CLIENT_PREALLOCATE=false
        # Without a working GPU the tests would skip or fall back to the CPU, and seem to pass.
        python -c "import cupy, jax; assert cupy.arange(3).sum() == 3; assert jax.default_backend() == 'gpu'"
    else
        # The emulator hooks the internals of this CuPy. Without these packages, the tests skip and say why.
        local linux="sys_platform == 'linux'"
        use_environment .venv-emulator "[test,benchmark]" \
            "cupy-cuda13x==14.2.*; $linux" "cuda-toolkit[nvrtc,cudart,nvcc]==13.0.*; $linux"
        export LSQX_EMULATED_GPU=1
    fi
}

# For a check that needs what this machine cannot give.
skip() {
    echo "$(basename "$0") is skipped: $*"
    exit 0
}

# What a few minutes can show of another system: that all the routes give the same, right answers there.
ROUTE_TESTS=(
    tests/fused/test_cache.py::test_an_entry_is_loaded
    tests/fused/test_fused_functions.py
    tests/fused/test_fused_properties.py
    tests/record/test_random_programs.py
    tests/record/test_slopes.py
    tests/inputs/test_foreign.py
    tests/test_cases.py
)
FOREIGN_PACKAGES=(numpy scipy llvmlite array-api-compat pytest mpmath)
