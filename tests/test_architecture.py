import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hbvm_adapters

ROOT = Path(hbvm_adapters.__file__).parent
# A layer may import those after it.
LAYERS = [
    "diffrax",
    "butcher",
    "hosts",
    "driver",
    "equations",
    "options",
    "compiler",
    "engine",
    "backends",
    "storage",
    "extras",
]
HOSTS = ("scipy.integrate", "diffrax", "equinox", "ddeint")


def imports(path):
    """Yield the absolute name of all that a file imports, also inside functions."""
    package = path.relative_to(ROOT.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


def files(part):
    return [*ROOT.glob(f"{part}.py"), *(ROOT / part).rglob("*.py")]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_every_part_has_a_layer():
    parts = {path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {"__init__", *LAYERS}


@pytest.mark.parametrize("part", LAYERS)
def test_imports_point_one_way(part):
    allowed = LAYERS[LAYERS.index(part) :]
    for path in files(part):
        for name in imports(path):
            if name.startswith("hbvm_adapters"):
                assert name.split(".")[1] in allowed, f"{path.name} imports {name}"


def test_no_host_imports_another():
    for path in files("hosts"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for name in imports(path):
            if name.startswith("hbvm_adapters.hosts"):
                assert name.split(".")[2] == own, f"{path.name} imports {name}"


@pytest.mark.parametrize("part", ["engine", "backends"])
def test_the_numerics_know_no_host(part):
    for path in files(part):
        banned = HOSTS if path.name.startswith("jax_") else (*HOSTS, "jax")
        assert not [name for name in imports(path) if name.startswith(banned)]


def test_no_private_module_of_a_host_is_used():
    for path in ROOT.rglob("*.py"):
        for name in imports(path):
            assert name.startswith("hbvm_adapters") or not (
                "._" in name or ".internal" in name
            )


def test_llvm_is_imported_only_when_used_and_jax_not_at_all():
    done = python(
        "import sys, hbvm_adapters as h\n"
        "h.HBVM(lambda t, y: -y, 0, [1], 1, jit=False).step()\n"
        "print('llvmlite' in sys.modules)\n"
        "h.HBVM(lambda t, y: -y, 0, [1], 1, jit=True).step()\n"
        "h.ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, [0, 1])\n"
        "h.solve_dde(lambda t, y, z: -z[0], (0, 1), 1, [1])\n"
        "print('llvmlite' in sys.modules, 'jax' in sys.modules)"
    )
    assert done.stdout.split() == ["False", "True", "False"]


def test_missing_extra_says_what_to_install():
    done = python("import sys; sys.modules['jax'] = None; import hbvm_adapters.diffrax")
    assert "hbvm_adapters[jax]" in done.stderr.splitlines()[-1]
