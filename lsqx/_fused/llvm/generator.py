"""LLVM's code generator. This file is also a program that runs it, so it imports nothing from lsqx."""

import importlib
import sys
from typing import Any


def target_machine(llvm: Any, cpu: str, features: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def object_code(llvm: Any, text: str, cpu: str, features: str) -> bytes:
    """The text is optimised already, so only the code generator runs."""
    # Each module has a context of its own, since a context never frees its constants.
    with (
        target_machine(llvm, cpu, features) as machine,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return machine.emit_object(module)


def _main(folder: str, version: str, cpu: str, features: str, length: str) -> None:
    """`folder` holds llvmlite. The text comes with its length, since a fork of the caller may keep the pipe open."""
    sys.path.append(folder)
    if importlib.import_module("llvmlite").__version__ != version:
        sys.exit("llvmlite has been replaced")
    llvm = importlib.import_module("llvmlite.binding")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    sys.stdout.buffer.write(object_code(llvm, sys.stdin.buffer.read(int(length)).decode(), cpu, features))


if __name__ == "__main__":
    _main(*sys.argv[1:])
