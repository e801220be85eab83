"""Carry decoded functions from one version of Python to another; see `.ci/pythons`.

`decode` runs on the other version, where only the standard library is to be had.
"""

import importlib
import inspect
import pickle
import sys
from collections import Counter
from pathlib import Path
from types import CodeType, ModuleType

# Statements that may be refused: they are rare, or cannot be reached.
REFUSED = {
    "CLEANUP_THROW", "DELETE_DEREF", "DELETE_GLOBAL",
}  # fmt: skip


def _functions(code):
    """Yield the code of all the functions and classes inside some code."""
    for constant in code.co_consts:
        if type(constant) is CodeType:
            is_inlined = constant.co_name in ("<listcomp>", "<setcomp>", "<dictcomp>")
            if not is_inlined and constant.co_name != "__annotate__":
                yield constant
            yield from _functions(constant)


def _named(root):
    """Yield a name that all versions agree on, and the code, for each function."""
    folder = Path(root, "tests", "compiler")
    for path in [*folder.glob("*.py"), *Path(root, "hbvm_adapters").rglob("*.py")]:
        module, counts = compile(path.read_text(), str(path), "exec"), Counter()
        if folder not in path.parents and "library" not in path.parts:
            continue
        # Those that start on one line are told apart by where their text ends.
        for code in sorted(_functions(module), key=_end):
            name = path.name, code.co_name, code.co_firstlineno
            counts[name] += 1
            yield (*name, counts[name]), code


def _end(code):
    return max((line or 0, column or 0) for _, line, _, column in code.co_positions())


def _is_run(code):
    """Tell a function from the body of a class, which is never interpreted."""
    return code.co_flags & inspect.CO_OPTIMIZED


def decode(root, out):
    """Write what the running Python makes of each function."""
    for name in ("", ".compiler", ".compiler.bytecode"):
        package = sys.modules[f"hbvm_adapters{name}"] = ModuleType(name)
        package.__path__ = [f"{root}/hbvm_adapters{name.replace('.', '/')}"]
    sys.dont_write_bytecode = True
    decoding = importlib.import_module("hbvm_adapters.compiler.bytecode.decoding")
    named = list(_named(root))
    names = {id(code): name for name, code in named}
    programs = {name: decoding.Program(code) for name, code in named if _is_run(code)}
    unknown = {
        x for p in programs.values() for op, x in p.instructions if op == "refuse"
    }
    assert unknown <= REFUSED, unknown - REFUSED
    with open(out, "wb") as file:

        class Pickler(pickle.Pickler):
            def persistent_id(self, value):
                return names.get(id(value), ()) if type(value) is CodeType else None

        Pickler(file, protocol=5).dump(programs)


def programs(root, path):
    """Return the other version's program for each function, by its local code."""
    codes = dict(_named(root))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name):
            return codes.get(name)

    with open(path, "rb") as file:
        found = Unpickler(file).load()
    assert found.keys() == {name for name, code in codes.items() if _is_run(code)}
    return {
        (name[0], codes[name].co_name, name[2], _end(codes[name])): x
        for name, x in found.items()
    }


def key(code):
    """Return where a function is among `programs`."""
    return Path(code.co_filename).name, code.co_name, code.co_firstlineno, _end(code)
