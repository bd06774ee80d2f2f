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


def test_nothing_private_is_read_from_jax():
    """Its modules that start with an underscore, and the attributes of its types that it does not document."""
    undocumented = {"manual_axis_type", "vma", "debug_info", "get_bind_params", "_trace", "_committed", "_value"}
    nodes = [node for parts, tree in SOURCES.items() if {"jax_backend", "xla"} & set(parts) for node in ast.walk(tree)]
    reads = [ast.unparse(node).split(".") for node in nodes if isinstance(node, ast.Attribute)]
    reads += [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    from_jax = [names for names in reads if names[0] in ("jax", "jnp", "lax", "core")]
    assert len(from_jax) > 200
    assert not [names for names in from_jax if any(name.startswith("_") for name in names)]
    assert not [names for names in reads if names[0] != "self" and names[-1] in undocumented]
