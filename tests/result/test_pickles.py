"""What each release pickled still opens, whole, and new pickles do not depend on the layout."""

import io
import os
import pickle
import runpy
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
MAKER = ROOT / "tests" / "stored" / "make_samples.py"
maker = runpy.run_path(str(MAKER))
RELEASES = ("d306021", "1945482")
KEPT = {release: pickle.loads(MAKER.with_name(f"{release}.pickle").read_bytes()) for release in RELEASES}


def assert_whole(name, pickled, x, expected, rtol):
    found = maker["contents"](pickle.loads(pickled), x)
    assert found.keys() == expected.keys()
    for field, values in expected.items():
        assert found[field].dtype == values.dtype, (name, field)
        if name.startswith("lazy") and field == "iterations":  # they were not saved, and today's solver counts its own
            continue
        if values.dtype.kind in "fc":
            scale = np.max(np.abs(values[np.isfinite(values)]), initial=0)
            limit = max(rtol, 100 * np.finfo(values.dtype).eps)
            np.testing.assert_allclose(found[field], values, limit, limit * scale, err_msg=f"{name}: {field}")
        else:
            np.testing.assert_array_equal(found[field], values, f"{name}: {field}")


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RELEASES for name in KEPT[release]])
def test_kept_samples(release, name):
    is_solved_in_float32 = name == "complex triangle"  # as it is read
    assert_whole(name, *KEPT[release][name], rtol=10 * np.finfo(np.float32).eps if is_solved_in_float32 else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("commit", RELEASES)
def test_labelled_lazy_and_jax_fits(commit, tmp_path):
    """These hold other libraries' objects, so the release makes them now, with the versions that are installed."""
    release = subprocess.run(["git", "archive", commit, "lsqx"], cwd=ROOT, capture_output=True)
    if release.returncode:
        pytest.skip("it needs the project's git history")
    with tarfile.open(fileobj=io.BytesIO(release.stdout)) as archive:
        archive.extractall(tmp_path, filter="data")
    command = [sys.executable, MAKER, "all.pickle", "--all"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)
    samples = pickle.loads((tmp_path / "all.pickle").read_bytes())
    assert (b"lsqx._result.fit" in samples["on JAX"][0]) == (commit == "d306021")
    for name in samples.keys() - KEPT[commit].keys():
        assert_whole(name, *samples[name], rtol=1e-6)  # a lazy fit is solved again


def test_an_old_fit_has_a_route_and_an_old_accumulator_goes_on():
    assert "route: arrays" in str(pickle.loads(KEPT["d306021"]["untidy batch"][0]))
    sums, design, y = pickle.loads(KEPT["d306021"]["sums"][0]), maker["DESIGN"], maker["Y"]
    np.testing.assert_allclose(sums.add(design, 3 * y, sigma=0.1).solve().params, 2 * sums.solve().params)


@pytest.mark.slow
def test_new_pickles_name_no_private_module():
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    for name, (pickled, x, expected) in maker["samples"](everything=True).items():
        Watching(io.BytesIO(pickled)).load()
        assert_whole(name, pickled, x, expected, rtol=0)
    assert {module for module in modules if module.startswith("lsqx")} == {"lsqx", "lsqx.bases", "lsqx.models"}
