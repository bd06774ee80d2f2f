"""Systems that differ from an ordinary Linux process. Each test has a process of its own."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="they set the modes of Linux and of x86-64"
)
PRELUDE = """
import ctypes, os, sys, threading, time, numpy as np, lsqx
x = np.linspace(0, 5, 24)
y = 3 * np.exp(-0.5 * x) + np.random.default_rng(0).normal(0, 0.01, (40_000, 24))
def fit(**options):
    found = lsqx.fit(lambda x, a, k: a * np.exp(-k * x), x, y, [2, 1], **options)
    assert abs(found["k"].mean() - 0.5) < 1e-3
    return found
"""


def run(script):
    command = [sys.executable, "-c", PRELUDE + script]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=100)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_where_generated_code_may_not_run_arrays_serve():
    said = run("""
PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0):  # Linux before 6.3, so its refusal is played
    import llvmlite.binding
    def refuse():
        raise OSError(13, "cannot allocate executable memory")
    llvmlite.binding.check_jit_execution = refuse
print(fit())""")
    assert "route: arrays" in said
    assert "executable" in said


def test_a_thread_that_flushes_subnormal_numbers_builds_a_kernel():
    run("""
os.environ["LSQX_CACHE"] = ""
libm, state = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
libm.fegetenv(state)
state[7] |= 0x8040  # flush to zero, and take subnormal operands as zero
libm.fesetenv(state)
assert np.float64(1e-300) * 1e-20 == 0
for dtype in ("float64", "float32"):
    assert fit(dtype=dtype).route == "fused"
""")


def test_a_child_that_is_forked_during_a_build_can_fit():
    run("""
import signal
from lsqx._fused.llvm.kernel import CpuKernel
os.environ["LSQX_CACHE"], has_begun, build = "", threading.Event(), CpuKernel.build
CpuKernel.build = lambda *arguments: has_begun.set() or build(*arguments)
threading.Thread(target=fit).start()
has_begun.wait()
if os.fork() == 0:
    signal.alarm(30)
    fit()
    os._exit(0)
assert os.wait()[1] == 0
""")
