"""The layers, the dependencies, and what CuPy will be asked to do."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import START, T, decay, decays

import lsqx
from benchmarks.device_operations import counting

PACKAGE = Path(lsqx.__file__).parent
LAYERS = [
    {"_backend"},
    {"_record"},
    {"_fused"},
    {"_driver"},
    {"_linalg"},
    {"_inputs", "_result"},
    {"_linear"},
    {"_nonlinear", "linalg"},
    {"_bases", "_guesses", "bases", "models", "bvp"},
    {"_adapters", "plot"},
    {"_api"},
    {"__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.level, node.module or alias.name) for alias in node.names)


def test_imports_point_down_the_layers():
    for parts, tree in SOURCES.items():
        for level, name in imports(tree):
            target = name.partition(".")[0]
            if level == len(parts):
                assert LEVEL[target] <= LEVEL[parts[0]], f"{parts} imports {name}"
            if level == 0 and target not in sys.stdlib_module_names | {"numpy"}:
                assert parts[0] == "_backend" or parts == ("_driver", "xla"), f"{parts} imports {name}"


def test_import_loads_no_optional_package():
    script = "import sys, lsqx; lsqx.fit(lambda x, a: a * x, [1, 2], [2, 4], [1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    ).stdout.split()
    assert not {"jax", "cupy", "scipy", "dask", "xarray", "pandas", "matplotlib", "tqdm", "llvmlite"} & set(loaded)


def namespace_calls():
    """Each use of `xp.name` or `namespace(...).name` in code that CuPy runs, with its keywords."""
    for parts, tree in SOURCES.items():
        if "jax_backend" in parts or "numpy_backend" in parts:
            continue
        keywords = {node.func: [k.arg for k in node.keywords] for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                owner = ast.unparse(node.value)
                if (
                    owner == "xp"
                    or owner.endswith(".xp")
                    or (isinstance(node.value, ast.Call) and owner.startswith("namespace("))
                ):
                    yield node.attr, keywords.get(node, [])


def test_cupy_has_every_function_and_keyword_that_we_use():
    xp = pytest.importorskip("array_api_compat.cupy", reason="CuPy is not installed", exc_type=ImportError)
    from lsqx._record.symbols import STANDARD

    calls = list(namespace_calls())
    assert len(calls) > 500
    for name, keywords in [*calls, *((name, []) for name in STANDARD - {"as_number"})]:
        assert name not in ("clip", "nonzero"), "these read back to the host"
        assert hasattr(xp, name), name
        if keywords:
            inspect.signature(getattr(xp, name)).bind_partial(**dict.fromkeys(keywords))


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"loss": "huber", "fixed": [2]}])
def test_a_step_makes_no_host_read(options, rng):
    import array_api_strict as strict

    y = strict.asarray(np.abs(decays(rng, 5)), device=strict.Device("device1"))
    with counting() as steps:
        lsqx.fit(decay, T, y, START, **options)
    assert steps
    assert all(step["operations"] > 0 and step["reads"] == 0 for step in steps)
