"""The layers and the dependencies."""

import ast
import subprocess
import sys
from pathlib import Path

import lsqx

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
