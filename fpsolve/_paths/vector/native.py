"""LLVM text to a function in memory, by way of a cache of object files that runs can share."""

from __future__ import annotations

import functools
import hashlib
import os
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import llvmlite.binding as llvm

from fpsolve._paths.vector.assembly import FUNCTION

_DIGEST_BYTES = hashlib.sha256().digest_size
_llvm_lock = threading.Lock()


class Native:
    """A compiled kernel. Its address is valid while this object lives."""

    def __init__(self, text: str) -> None:
        with _llvm_lock:
            machine = _machine()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text, machine)))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(FUNCTION)


def cache_folder() -> Path:
    if folder := os.environ.get("FPSOLVE_CACHE"):
        return Path(folder) / "paths"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fpsolve" / "paths"


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features of this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> llvm.TargetMachine:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, reloc="pic", codemodel="small", jit=True)


def _object_code(text: str, machine: llvm.TargetMachine) -> bytes:
    """Files are named by all that decides their content, so nodes of any kind can share the folder."""
    identity = repr((llvm.llvm_version_info, llvm.get_process_triple(), processor(), text))
    path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:40]}.o"
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    code = _compile(text, machine)
    with suppress(OSError):  # without a cache, the next run compiles again
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # renamed, so that none reads half of it
            Path(folder, path.name).write_bytes(hashlib.sha256(code).digest() + code)
            Path(folder, path.name).replace(path)
    return code


def _compile(text: str, machine: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.verify()
    return machine.emit_object(module)
