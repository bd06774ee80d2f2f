"""The layers and the dependencies."""

import ast
import collections
import graphlib
import platform
import subprocess
import sys
from pathlib import Path

import pytest

import lsqx

PACKAGE = Path(lsqx.__file__).parent
LAYERS = [
    {"_stored"},
    {"_backend"},
    {"_record"},
    {"_fused"},
    {"_driver"},
    {"_linalg"},
    {"_inputs", "_result"},
    {"_model"},
    {"_lm", "_linear"},
    {"_nonlinear", "linalg"},
    {"_bases", "_guesses", "bases", "losses", "models", "bvp"},
    {"_adapters", "_plots", "plot"},
    {"_public"},
    {"_api"},
    {"_old_pickles"},
    {"__init__"},
]
MOST_FILES = 12  # in one folder, besides its __init__.py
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
                assert {"_backend", "xla", "jax_tracing"} & set(parts), f"{parts} imports {name}"


def files_imported_by(parts):
    """Inside functions too. A package stands for its __init__.py."""
    for node in ast.walk(SOURCES[parts]):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*parts[: len(parts) - node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                candidates = [(*module, alias.name), (*module, alias.name, "__init__"), module, (*module, "__init__")]
                yield next(candidate for candidate in candidates if candidate in SOURCES)


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({parts: set(files_imported_by(parts)) for parts in SOURCES}).prepare()


def test_folders_are_small_and_the_tests_mirror_them():
    folders = collections.Counter(parts[:-1] for parts in SOURCES if parts[-1] != "__init__")
    assert max(folders.values()) <= MOST_FILES
    tested = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert tested == {folder[0].lstrip("_") for folder in folders if folder}


def test_no_function_passes_on_its_locals():
    names = (node.id for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.Name))
    assert "locals" not in names


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it watches glibc's allocator")
def test_freed_memory_goes_back_to_the_system():
    script = """if True:
        import numpy as np
        resident = lambda: int(open("/proc/self/statm").read().split()[1]) * 4096
        import lsqx
        before = resident()
        arrays, last = [np.ones(500_000) for _ in range(125)], np.ones(200_000)
        del arrays
        print(resident() - before)"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, cwd=PACKAGE.parent)
    assert int(ended.stdout) < 50e6


def test_import_loads_no_optional_package():
    script = "import sys, lsqx; lsqx.fit(lambda x, a: a * x, [1, 2], [2, 4], [1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    ).stdout.split()
    assert not {"jax", "cupy", "scipy", "dask", "xarray", "pandas", "matplotlib", "tqdm", "llvmlite"} & set(loaded)


def test_nothing_private_is_read_from_jax():
    """Its modules that start with an underscore, and the attributes of its types that it does not document."""
    undocumented = {"manual_axis_type", "vma", "debug_info", "get_bind_params", "_trace", "_committed", "_value"}
    nodes = [
        node
        for parts, tree in SOURCES.items()
        if {"jax_backend", "xla", "jax_tracing"} & set(parts)
        for node in ast.walk(tree)
    ]
    reads = [ast.unparse(node).split(".") for node in nodes if isinstance(node, ast.Attribute)]
    reads += [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    from_jax = [names for names in reads if names[0] in ("jax", "jnp", "lax", "core")]
    assert len(from_jax) > 200
    assert not [names for names in from_jax if any(name.startswith("_") for name in names)]
    assert not [names for names in reads if names[0] != "self" and names[-1] in undocumented]
