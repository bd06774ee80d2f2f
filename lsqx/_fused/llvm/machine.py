"""This CPU, and llvmlite. None of LLVM's global options is touched, since Numba shares them."""

import functools
import weakref
from types import ModuleType
from typing import NamedTuple

from ..._backend import Foreign, require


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
    llvm = binding()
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


class MachineCode:
    """A compiled function. Its address holds for as long as this object lives."""

    def __init__(self, text: str, entry: str, cpu: Cpu) -> None:
        llvm = binding()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        # The text is optimised already, so only the code generator runs.
        machine = target.create_target_machine(cpu=cpu.name, features=cpu.features, opt=2, jit=True)
        context = llvm.create_context()  # one for each function, since a context never frees its constants
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
        weakref.finalize(self, _free, engine, context).atexit = False  # another thread may still be running it
        engine.finalize_object()
        self.address: int = engine.get_function_address(entry)


def _free(engine: Foreign, context: Foreign) -> None:
    """In this order, which the garbage collector would not keep."""
    engine.close()
    context.close()
