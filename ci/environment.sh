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

# CuPy imports without a GPU, which is enough to check the functions that lsqx asks of it.
use_test_environment() {
    if [ "$(uname -s)" = Linux ]; then use_environment .venv "[test,cuda13]"; else use_environment .venv "[test]"; fi
}
