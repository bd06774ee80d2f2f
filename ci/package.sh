#!/usr/bin/env bash
# A wheel and a git URL, each installed elsewhere with no extras, must fit a curve; and with `fast`, compile it.
source "$(dirname "$0")/environment.sh"
root=$PWD scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv bare
bare/bin/pip wheel --quiet --disable-pip-version-check --no-deps "$root"
for source in lsqx-*.whl "git+file://$root"; do
    bare/bin/pip install --quiet --disable-pip-version-check --no-compile "$source"
    bare/bin/python -c "import lsqx; assert abs(lsqx.fit(lambda x, k: 2.0 ** (k * x), [1, 2], [8, 64], [1])['k'] - 3) < 1e-9"
    test -f bare/lib/*/site-packages/lsqx/py.typed
    bare/bin/pip uninstall --quiet --yes lsqx
done
for source in "$(echo lsqx-*.whl)[fast]" "lsqx[fast] @ git+file://localhost$root"; do
    bare/bin/pip install --quiet --disable-pip-version-check --no-compile "$source"
    LSQX_CACHE= bare/bin/python -c "import lsqx; assert lsqx.fit(lambda x, k: k**x, [1, 2], [3, 9], [1], compile=True).route == 'fused'"
    bare/bin/pip uninstall --quiet --yes lsqx
done
echo "The wheel and the git URL both fit a curve."
