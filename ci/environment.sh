# Sourced by the other scripts: `use_environment FOLDER EXTRAS [PACKAGE...]` makes a virtual environment with lsqx
# in it, and enters it. PYTHON picks the interpreter.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

use_environment() {
    local folder=$1 extras=$2
    shift 2
    [ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
    export PATH="$PWD/$folder/bin:$PATH"
    python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".$extras" "$@"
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
