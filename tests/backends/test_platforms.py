"""Code for systems that these tests do not run on asks only for what they have."""

import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import pytest

from hbvm_adapters.backends.native import linking

# Functions of C99, which every system's C library exports.
C99 = {"memcpy", "memmove", "memset", "ceil", "floor", "rint", "trunc", "fma", "fmod"}
C99 |= {"sin", "cos", "exp", "log", "pow", "tanh", "sqrt"}
SUPPLIED = {
    # llvmlite builds ELF there, and `linking` looks in ntdll for the stack probe.
    "x86_64-pc-windows-msvc-elf": C99 | {"__chkstk"},
    "arm64-apple-darwin": C99 | {"bzero"},
    "x86_64-apple-darwin": C99 | {"bzero", "__bzero"},
}

RECORD = """
import hashlib, pathlib, sys
import numpy as np
from scipy.integrate import solve_ivp
from hbvm_adapters import HBVM, ddeint, odeint
from hbvm_adapters.backends.native import cache, machine

folder, assemble = pathlib.Path(sys.argv[1]), machine.assemble
cache.folder = lambda: folder / "cache"

def recorded(text, *_):
    (folder / f"{hashlib.sha256(text.encode()).hexdigest()}.ll").write_text(text)
    return assemble(text, 0)

def fun(y, t):
    smooth = np.sin(y[0]) + np.cos(t) * np.exp(-t) + np.log(2 + np.tanh(t)) ** 0.3
    return [-1e6 * (y[0] - np.floor(t)), smooth + t % 0.7 - 3 * np.sign(y[1])]

machine.assemble = recorded
odeint(fun, [1, 1], np.linspace(0, 2, 9))
solve_ivp(lambda t, y: np.linalg.eigvalsh(-np.diag(y)), (0, 1), [1], HBVM, [0.5])
ddeint(lambda Y, t: -Y(t - 1), np.cos, [0, 1, 2])
"""


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    """The text of each kind of loop, and of all that they call."""
    folder = tmp_path_factory.mktemp("modules")
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", RECORD, folder], check=True, cwd=root)
    return [path.read_text() for path in folder.glob("*.ll")]


@pytest.mark.slow
def test_only_supplied_symbols_are_asked_for(modules):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assert sum("@run(" in text for text in modules) >= 4
    for triple, supplied in SUPPLIED.items():
        target = llvm.Target.from_triple(triple).create_target_machine(opt=2, jit=True)
        asked = set()
        for text in modules:
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = triple, str(target.target_data)
            asked |= linking.undefined_symbols(target.emit_object(module))
        assert "sin" in asked
        assert asked <= supplied, triple
