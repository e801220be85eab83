"""LLVM: from the text of a module to code that can be called."""

import contextlib
import os
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, NoReturn

from . import linking

LANES = 8
"""Rows are padded to a multiple of this many numbers: one AVX-512 register."""

# Without these, LLVM splits 512-bit vectors even on a processor that has them.
ATTRIBUTES = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
"""The attributes of every function."""

lock = threading.RLock()
"""Held while LLVM or a cache of its results is in use."""

_faults: list[str] = []

if hasattr(os, "register_at_fork"):
    # A child must not inherit LLVM from the middle of another thread's compilation.
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


class Unavailable(RuntimeError):
    """LLVM cannot be loaded, or cannot build or load some code on this system."""


class Processor(NamedTuple):
    """What code is built for, in LLVM's words."""

    name: str
    features: str


@cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unavailable(f"LLVM cannot be used: {error}") from error
    return llvm


@cache
def processor() -> Processor:
    """Return the processor to build for: this one."""
    with lock:
        llvm = _llvm()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # some systems do not tell
            features = ""
        return Processor(llvm.get_host_cpu_name(), features)


def disable(reason: str) -> NoReturn:
    """Use no more machine code in this process, since some has proved wrong."""
    _faults.append(f"Machine code fails its test on this system. {reason}")
    raise Unavailable(_faults[0])


def check_available() -> None:
    """Raise `Unavailable` unless machine code can be used."""
    processor()
    if _faults:
        raise Unavailable(_faults[0])


def is_available() -> bool:
    """Tell whether machine code can be used."""
    try:
        check_available()
    except Unavailable:
        return False
    return True


def identity() -> tuple:
    """Return all that object code depends on, apart from its text."""
    with lock:
        llvm = _llvm()
        return llvm.llvm_version_info, llvm.get_process_triple(), *processor()


def _target(effort: int) -> Any:
    llvm, (name, features) = _llvm(), processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=effort, jit=True)


@contextlib.contextmanager
def _using_llvm() -> Iterator[Any]:
    with lock:
        llvm = _llvm()
        try:
            yield llvm
        except (RuntimeError, ValueError) as error:
            # A subclass comes from elsewhere, such as the user's signal handler.
            if type(error) not in (RuntimeError, ValueError):
                raise
            raise Unavailable(f"Machine code cannot be used: {error}") from error


def assemble(text: str, effort: int = 2, passes: int = 0) -> bytes:
    """Translate a module into object code.

    `effort` is the level of the code generator, and `passes` that of the optimizer.
    """
    with _using_llvm() as llvm:
        target = _target(effort)
        # The global context would keep every constant for good.
        with llvm.create_context() as context, target:
            module = llvm.parse_assembly(text, context)
            with module:
                module.triple = target.triple
                module.data_layout = str(target.target_data)
                module.verify()
                if passes:
                    tuning = llvm.create_pipeline_tuning_options(speed_level=passes)
                    tuning.loop_vectorization = tuning.slp_vectorization = False
                    builder = llvm.create_pass_builder(target, tuning)
                    builder.getModulePassManager().run(module, builder)
                return target.emit_object(module)


def c_function(name: str) -> int:
    """Return the address of a function of the C library."""
    if not (found := linking.address(name)):
        raise Unavailable(f"The C library has no `{name}`.")
    return found


class Library:
    """Object code in executable memory, which is freed with this object."""

    def __init__(self, code: bytes) -> None:
        with _using_llvm() as llvm:
            target = _target(0)
            empty = llvm.parse_assembly("")
            empty.triple = target.triple
            self._engine = llvm.create_mcjit_compiler(empty, target)
            for name in linking.undefined_symbols(code):
                # LLVM's table is shared with Numba, so no entry of it is replaced.
                if not llvm.address_of_symbol(name):
                    llvm.add_symbol(name, c_function(name))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Return the address of a function."""
        with lock:
            found = self._engine.get_function_address(name)
        if not found:
            raise Unavailable(f"Machine code for `{name}` has not been loaded.")
        return found

    def __deepcopy__(self, memo: dict) -> "Library":
        return self
