#!/usr/bin/env bash
# The routes on Windows' own Python, NumPy and llvmlite, under Wine. It needs micromamba, and Wine or the right to
# install Debian's. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_test_environment
root=$PWD/.venv-windows
export WINEPREFIX=$root/prefix WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree=;mshtml="

set_up() {
    command -v wine >/dev/null || { apt-get update -qq && apt-get install -y -qq --no-install-recommends wine wine64; } &&
        micromamba create -q -y -p "$root/python" --platform win-64 -c conda-forge python=3.12 &&
        rm "$root/python/DLLs/_wmi.pyd" && # Wine 8 lacks a function that it calls, and `platform` does without
        uv pip install -q --target "$root/python/Lib/site-packages" --python-platform x86_64-pc-windows-msvc \
            --python-version 3.12 --only-binary :all: "${FOREIGN_PACKAGES[@]}" &&
        wine winecfg -v win10 </dev/null &&
        touch "$root/ready"
}

[ "$(uname -sm)" = "Linux x86_64" ] || skip "it needs Linux on x86-64"
command -v micromamba >/dev/null || skip "micromamba is not installed"
[ -e "$root/ready" ] || said=$(set_up 2>&1) || skip "Wine could not be set up: $(tail -n 3 <<<"$said")"
# Python under Wine cannot use the terminal's own handles, hence the pipe.
WINEPATH="Z:$root/python;Z:$root/python/Library/bin" PYTHONUTF8=1 LSQX_TEST_BACKENDS=numpy,fused \
    wine "$root/python/python.exe" -m pytest -q -r fE -p no:cacheprovider "${ROUTE_TESTS[@]}" "$@" </dev/null 2>&1 | cat
