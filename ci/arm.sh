#!/usr/bin/env bash
# The routes on 64-bit ARM, under qemu. It needs micromamba and Debian's packages. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
use_test_environment
root=$PWD/.venv-arm

# qemu is only unpacked, so the system's way of starting programs stays as it is, and no test can start one.
set_up() {
    mkdir -p "$root" && cd "$root" &&
        { apt-get download -qq qemu-user-static || { apt-get update -qq && apt-get download -qq qemu-user-static; }; } &&
        dpkg -x qemu-user-static_*.deb qemu &&
        micromamba create -q -y -p "$root/python" --platform linux-aarch64 -c conda-forge python=3.12 sysroot_linux-aarch64=2.28 &&
        uv pip install -q --target site --python-platform aarch64-manylinux_2_28 \
            --python-version 3.12 --only-binary :all: "${FOREIGN_PACKAGES[@]}" &&
        touch ready
}

[ "$(uname -sm)" = "Linux x86_64" ] || skip "it needs Linux on x86-64"
command -v micromamba >/dev/null || skip "micromamba is not installed"
[ -e "$root/ready" ] || said=$(set_up 2>&1) || skip "qemu could not be set up: $(tail -n 3 <<<"$said")"
# Everything takes ten times as long here, so there are fewer random problems, and the longest tests are left out.
LSQX_TEST_SEEDS=6 LSQX_TEST_BACKENDS=numpy,fused "$root/qemu/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 \
    -L "$root/python/aarch64-conda-linux-gnu/sysroot" -E LD_LIBRARY_PATH="$root/python/lib" -E PYTHONPATH="$root/site" \
    -E OPENBLAS_CORETYPE=NEOVERSEN1 "$root/python/bin/python3.12" \
    -m pytest -q -r fE -p no:cacheprovider -k "not (fences or other_widths or hostile or small_stack or on_arrays or flat_cost)" "${ROUTE_TESTS[@]}" "$@"
