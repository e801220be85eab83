"""Every code block of the README and the manual, and every docstring's example."""

import doctest
import importlib
import inspect
import pydoc
import re
import shlex
from pathlib import Path

import jax
import pytest

import hbvm_adapters

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name
)
def test_python_blocks_run(page):
    namespace, x64 = {}, jax.config.jax_enable_x64
    try:
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)
    assert any("assert " in block for block in blocks(page, "python"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_and_links_name_files_that_exist(page):
    words = [
        w for block in blocks(page, "sh") for w in shlex.split(block, comments=True)
    ]
    assert all((ROOT / w).exists() for w in words if w.startswith(("./", "examples/")))
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert all((page.parent / link).exists() for link in links)


@pytest.mark.parametrize(
    "package",
    ["hbvm_adapters", pytest.param("hbvm_adapters.diffrax", marks=pytest.mark.slow)],
)
def test_docstring_examples(package):
    module, runner = importlib.import_module(package), doctest.DocTestRunner()
    for name in module.__all__:
        test = doctest.DocTestParser().get_doctest(
            getattr(module, name).__doc__, {}, name, None, 0
        )
        failed, attempted = runner.run(test)
        assert failed == 0 < attempted


@pytest.mark.parametrize("package", ["hbvm_adapters", "hbvm_adapters.diffrax"])
def test_every_public_name_has_help_source_and_a_place_in_the_reference(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        public = getattr(module, name)
        summary = public.__doc__.splitlines()[0]
        assert summary in inspect.getsource(public)
        assert summary in pydoc.render_doc(public)
        assert f"::: {package}.{name}\n" in (ROOT / "docs" / "reference.md").read_text()


def test_the_citation_has_this_version():
    assert (
        f"version: {hbvm_adapters.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    )
