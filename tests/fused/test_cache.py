"""Kernels on disk."""

import errno
import os
import signal
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import lsqx
from lsqx._fused import cache, disk, key
from lsqx._fused.llvm import kernel, machine
from lsqx._nonlinear.repeating import habit

posix = pytest.mark.skipif(sys.platform == "win32", reason="it uses owners and modes")
X = np.linspace(0.5, 2, 6)
SCRIPT = """
import sys, numpy as np, lsqx
from scipy import special
from lsqx._fused.llvm import kernel, machine
if sys.argv[1:]:
    kernel.trace = machine.object_code = None
x = np.linspace(0.5, 2, 6)
fit = lsqx.fit(lambda x, a: special.j0(a * x), x, special.j0(0.7 * x), [0.6], compile=True)
print(fit.route, fit.params[0].hex())
"""


def start(folder, *arguments, script=SCRIPT):
    environment = os.environ | {"LSQX_CACHE": str(folder), "PYTHONHASHSEED": "random"}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment, stdout=subprocess.PIPE, text=True)


def answer(process):
    route, found = process.communicate(timeout=200)[0].split()
    assert route == "fused" and float.fromhex(found) == pytest.approx(0.7, 1e-9)
    return found


@pytest.fixture
def built(fresh_kernels, monkeypatch):
    """Solves a small problem as a new process would, and tells whether that took a build."""
    builds, build = [], kernel.CpuKernel.build
    monkeypatch.setattr(kernel.CpuKernel, "build", lambda *args: builds.append(args) or build(*args))

    def run(rows=6):
        cache._built.cache_clear()
        builds.clear()
        fit = lsqx.lstsq(X[:rows, None], 3 * X[:rows], method="cholesky", compile=True)
        assert fit.route == "fused" and fit.params == pytest.approx([3])
        return bool(builds)

    return run


def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    """Its kernel calls a loop of SciPy's, which lies at another address there."""
    assert answer(start(tmp_path)) == answer(start(tmp_path, "no building"))


@pytest.mark.slow
def test_eight_processes_race(tmp_path):
    assert len(set(map(answer, [start(tmp_path) for _ in range(8)]))) == 1
    assert all(len(path.stem) == 64 for path in tmp_path.iterdir()), "no draft is left"
    answer(start(tmp_path, "no building"))


def test_an_entry_is_loaded(built, fresh_kernels):
    assert built() and not built() and built(5)
    assert len(list(fresh_kernels.iterdir())) == 2


def test_an_empty_name_turns_it_off(built, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"LSQX_CACHE": "", "HOME": tmp_path, "XDG_CACHE_HOME": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    assert built() and built()
    assert not list(tmp_path.iterdir())


@posix
def test_the_usual_folder_is_private(built, monkeypatch, tmp_path):
    monkeypatch.delenv("LSQX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert built() and not built()
    assert [stat.S_IMODE(path.stat().st_mode) for path in sorted(tmp_path.rglob("*"))] == [0o700, 0o600]


def flipped(content):
    return content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]


@pytest.mark.parametrize("spoil", [lambda c: b"", lambda c: c[:20], lambda c: c[:-1], flipped, lambda c: b"\x80\x04."])
def test_a_damaged_entry_is_built_again(spoil, built, fresh_kernels):
    built()
    (path,) = fresh_kernels.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert built() and not built()


def test_the_entry_of_another_kernel_is_not_taken(built, fresh_kernels):
    built()
    (path,) = fresh_kernels.iterdir()
    built(5)
    next(other for other in fresh_kernels.iterdir() if other != path).replace(path)
    assert built()


@posix
@pytest.mark.parametrize("make", [os.mkdir, getattr(os, "mkfifo", None), lambda path: os.symlink("elsewhere", path)])
def test_an_unreadable_entry(make, built, fresh_kernels):
    built()
    (path,) = fresh_kernels.iterdir()
    path.rename(fresh_kernels / "elsewhere")
    make(path)
    assert built()


@posix
def test_what_others_could_have_written_is_not_used(built, fresh_kernels, monkeypatch):
    built()
    (path,) = fresh_kernels.iterdir()
    path.chmod(0o622)
    assert built() and not built()
    for mode in (0o770, 0o1777):
        fresh_kernels.chmod(mode)
        assert built() and built(5) and list(fresh_kernels.iterdir()) == [path]
    fresh_kernels.chmod(0o755)
    assert not built()
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert built()


def test_a_read_only_disk(built, monkeypatch):
    def refuse(*args, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    built()
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(disk.tempfile, "mkstemp", refuse)
    assert not built() and built(5) and built(5)
    monkeypatch.setenv("LSQX_CACHE", str(Path(__file__) / "under a file"))
    assert built()


@posix
def test_a_full_disk(built, fresh_kernels):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))  # a write beyond it fails, as on a full disk
    try:
        assert built()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(fresh_kernels.iterdir())


def test_the_least_recently_used_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    (tmp_path / "notes.kernel").write_bytes(bytes(5000))
    names = [digit * 64 for digit in "0123"]
    for age, name in enumerate(names[:3]):
        disk.write(tmp_path, name, disk.Entry({}, bytes(1000)))
        os.utime(tmp_path / f"{name}.kernel", (age, age))
    assert disk.read(tmp_path, names[0]) == ({}, bytes(1000))
    disk.write(tmp_path, names[3], disk.Entry({}, bytes(1000)))
    assert sorted(path.stem[0] for path in tmp_path.iterdir()) == list("023n")


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(key, "_source_digest", lambda: "another lsqx"),
        lambda patch: patch.setattr(sys.modules["llvmlite"], "__version__", "0.99"),
        lambda patch: patch.setattr(machine, "host", lambda cpu=None, host=machine.host: host()._replace(registers=8)),
    ],
)
def test_the_key_covers_the_tools(change, built, monkeypatch):
    built()
    change(monkeypatch)
    assert built()


def test_the_source_is_all_in_the_key_and_must_be_what_was_imported(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.setattr(key, "_PACKAGE", str(tmp_path))
    monkeypatch.setattr(key, "_IMPORTED", time.time() + 1000)
    digests = [key._source_digest.__wrapped__()]
    for name, text in [("a.py", "1"), ("inner/b.py", "1"), ("inner/b.py", "2"), ("inner/c.cuh", "")]:
        (tmp_path / name).write_text(text)
        digests.append(key._source_digest.__wrapped__())
    assert digests[0] is None and len(set(digests)) == 5
    monkeypatch.setattr(key, "_IMPORTED", time.time() - 1000)
    assert key._source_digest.__wrapped__() is None


def test_the_key_covers_the_record_and_the_options(fresh_kernels):
    def rate(model, **options):
        cache._built.cache_clear()
        habit._habits.notes.clear()
        return lsqx.fit(model, X, special.j0(0.7 * X), [0.3], compile=True, **options).params[0]

    assert rate(lambda x, a: special.j0(2.0 * a * x)) == pytest.approx(0.35)
    assert rate(lambda x, a: special.j0(2.5 * a * x)) == pytest.approx(0.28)
    assert rate(lambda x, a: special.j0(2.5 * a * x), fixed="a") == 0.3
    assert rate(lambda x, a: special.j0(0.7 * x) + special.i0(2.5 * a) - special.i0(0.5)) == pytest.approx(0.2)


def test_a_hit_does_not_wait_for_another_threads_build(built, monkeypatch):
    built(5)
    cache._built.cache_clear()
    has_begun, may_end, trace = threading.Event(), threading.Event(), kernel.trace
    monkeypatch.setattr(kernel, "trace", lambda *args: has_begun.set() or (may_end.wait(60) and trace(*args)))
    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(lsqx.lstsq, X[:, None], X, method="cholesky", compile=True)
        has_begun.wait()
        for _ in ("disk", "memory"):
            assert lsqx.lstsq(X[:5, None], X[:5], method="cholesky", compile=True).params == pytest.approx([1])
        assert not building.done()
        may_end.set()
    assert building.result().params == pytest.approx([1])


def test_a_long_kernel_is_made_by_another_process_or_else_here(built, monkeypatch):
    monkeypatch.setenv("LSQX_CACHE", "")
    monkeypatch.setattr(machine, "_MOST_LINES_HERE", 0)
    with monkeypatch.context() as patch:
        patch.setattr(machine.generator, "object_code", None)
        assert built()
    for missing in ("/nowhere/python", "an application", None):
        monkeypatch.setattr(sys, "executable", missing)
        assert built()


@posix
def test_ctrl_c_is_heard_while_llvm_works(built, ctrl_c, monkeypatch, tmp_path):
    """The generator here never ends, so it is only by Ctrl-C that the call does."""
    (tmp_path / "endless.py").write_text(
        f"import os, signal, time\nopen({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid()))\n"
        f"time.sleep(0.2)\nos.kill({os.getpid()}, {int(signal.SIGINT)})\ntime.sleep(1000)"
    )
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(machine, "_MOST_LINES_HERE", 0)
        patch.setattr(machine.generator, "__file__", str(tmp_path / "endless.py"))
        built()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
    assert lsqx.lstsq(X[:, None], 3 * X, method="cholesky", compile=True).params == pytest.approx([3])


def test_the_bar_says_when_it_is_building(fresh_kernels, capsys):
    pytest.importorskip("tqdm")
    for is_built in (True, False):
        cache._built.cache_clear()
        lsqx.fit(lambda x, a: a * x, X, 2 * X, [1], compile=True, progress=True)
        assert ("building a kernel" in capsys.readouterr().err) == is_built


def test_a_cupy_kernel_is_not_traced_again(cupy, fresh_kernels, monkeypatch):
    for _ in range(2):
        cache._built.cache_clear()
        fit = lsqx.lstsq(cupy.asarray(X[:, None]), cupy.asarray(3 * X), method="cholesky", compile=True)
        assert fit.route == "fused" and fit.params.get() == pytest.approx([3])
        monkeypatch.setattr("lsqx._fused.cuda.kernel.trace", None)
