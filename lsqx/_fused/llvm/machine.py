"""This CPU, and llvmlite. None of LLVM's global options is touched, since Numba shares them."""

import functools
import os
import subprocess
import sys
import threading
import weakref
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from ..._backend import Foreign, require
from . import generator

# Lines of a module, which take up to half a second. While llvmlite works it is deaf to Ctrl-C, and no other thread can
# load a kernel, so a longer one goes to a process of its own.
_MOST_LINES_HERE = 10_000
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)
_in_llvm = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child has no other thread, so work that was under way would hold llvmlite's own lock for ever.
    os.register_at_fork(before=_in_llvm.acquire, after_in_parent=_in_llvm.release, after_in_child=_in_llvm.release)


class Cpu(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    registers: int  # for vectors
    has_fma: bool


def binding() -> ModuleType:
    return require("llvmlite.binding", "fast")


@functools.cache
def host() -> Cpu:
    """Raises `OSError` where the system lets no generated code run."""
    with _in_llvm:
        return _host(binding())


def _host(llvm: ModuleType) -> Cpu:
    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # on systems where LLVM cannot tell
        features = llvm.FeatureMap()
    is_arm = llvm.get_process_triple().startswith(("aarch64", "arm64"))
    vector_bytes = 64 if features.get("avx512vl") else 32 if features.get("avx") else 16
    registers = 32 if is_arm or vector_bytes == 64 else 16
    return Cpu(
        llvm.get_host_cpu_name(), features.flatten(), vector_bytes, registers, is_arm or features.get("fma", False)
    )


def toolchain() -> tuple[object, ...]:
    llvm = binding()
    return sys.modules["llvmlite"].__version__, llvm.llvm_version_info, _triple()


@functools.cache
def _triple() -> str:
    with _in_llvm:
        return binding().get_process_triple()


def object_code(text: str, cpu: Cpu) -> bytes:
    if text.count("\n") > _MOST_LINES_HERE and (code := _from_another_process(text.encode(), cpu)):
        return code
    with _in_llvm:
        return generator.object_code(binding(), text, cpu.name, cpu.features)


def _from_another_process(text: bytes, cpu: Cpu) -> bytes | None:
    """None where no Python can be started. An application that embeds it may have itself as `sys.executable`."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    package, flags = sys.modules["llvmlite"], ["-I", "-S", *["-B"] * sys.dont_write_bytecode]
    arguments = [os.path.dirname(package.__path__[0]), package.__version__, cpu.name, cpu.features, str(len(text))]
    command, pipe, quiet = [sys.executable, *flags, generator.__file__, *arguments], subprocess.PIPE, subprocess.DEVNULL
    try:
        with _in_llvm:  # a fork must not get the child's ends of the pipes, which would then never close
            child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=quiet, creationflags=_NO_WINDOW)
    except OSError:
        return None
    with child:
        try:
            code = child.communicate(text)[0]
        finally:
            child.kill()
            child.wait()
    return None if child.returncode else code


class MachineCode:
    """A function that has been loaded. Its address holds for as long as this object lives."""

    def __init__(self, code: bytes, entry: str, cpu: Cpu) -> None:
        with _in_llvm:
            llvm = binding()
            context, machine = llvm.create_context(), generator.target_machine(llvm, cpu.name, cpu.features)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
            weakref.finalize(self, _free, engine, context).atexit = False  # another thread may still be running it
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            self.address: int = engine.get_function_address(entry)
        self._code = code  # the engine may go on reading it


def _free(engine: Foreign, context: Foreign) -> None:
    """In this order, which the garbage collector would not keep."""
    engine.close()
    context.close()
