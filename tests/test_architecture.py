import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hbvm_adapters

ROOT = Path(hbvm_adapters.__file__).parent
HOSTS = ("scipy.integrate", "diffrax", "equinox", "ddeint")


def imports(package):
    for path in (ROOT / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((0, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (
                    (node.level, f"{node.module or ''}.{a.name}") for a in node.names
                )


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("package", "inner", "banned"),
    [("engine", ("backends",), (*HOSTS, "jax")), ("backends", (), HOSTS)],
)
def test_imports_point_one_way(package, inner, banned):
    for level, name in imports(package):
        assert level or not name.startswith((*banned, "hbvm_adapters"))
        assert level < 2 or name.startswith(inner)


def test_no_private_module_of_a_host_is_used():
    for package in (".", *(p.name for p in ROOT.iterdir() if p.is_dir())):
        for level, name in imports(package):
            assert level or not ("._" in name or ".internal" in name)


def test_numpy_front_ends_do_not_import_jax():
    done = python(
        "import sys, hbvm_adapters as h\n"
        "h.ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, [0, 1])\n"
        "h.solve_dde(lambda t, y, z: -z[0], (0, 1), 1, [1])\n"
        "print('jax' in sys.modules)"
    )
    assert done.stdout.strip() == "False"


@pytest.mark.parametrize(
    "use",
    [
        "import hbvm_adapters.diffrax",
        "hbvm_adapters.HBVM(lambda t, y: y, 0, [1], 1, jit=True)",
    ],
)
def test_missing_extra_says_what_to_install(use):
    done = python(f"import sys, hbvm_adapters; sys.modules['jax'] = None; {use}")
    assert "hbvm_adapters[jax]" in done.stderr.splitlines()[-1]
