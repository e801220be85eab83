import os

import pytest

from hbvm_adapters.compiler.bytecode import calls

from . import versions


@pytest.fixture(autouse=True, scope="session")
def bytecode(request):
    """Interpret what another version of Python has decoded, if there is such a file."""
    if not (path := os.environ.get("HBVM_TEST_BYTECODE")):
        yield
        return
    programs, local, used = (
        versions.programs(request.config.rootpath, path),
        calls.Program,
        [],
    )

    def program(code):
        if "tests" in code.co_filename or "hbvm_adapters/compiler" in code.co_filename:
            used.append(code)
            return programs[versions.key(code)]
        return local(code)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calls, "Program", program)
        yield
    assert used
