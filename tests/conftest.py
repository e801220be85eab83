import pytest
import scipy
from hypothesis import HealthCheck, settings

from hbvm_adapters import HBVM
from hbvm_adapters.backends.native import cache

from .backends.runners import build_for

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    # The fixtures here only choose a back end, which holds for every example.
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache(request):
    """Keep machine code beside pytest's own cache, and out of the user's."""
    home = request.config.cache.mkdir("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        patch.setattr(cache, "folder", lambda: home / "hbvm_adapters")
        yield


def _default_jit(jit, monkeypatch):
    monkeypatch.setitem(HBVM.__init__.__kwdefaults__, "jit", jit)
    return jit


@pytest.fixture(params=["auto", False], ids=["compiled", "python"])
def jit(request, monkeypatch):
    """Run a test with the default `jit` of `HBVM` and without, and give that option."""
    return _default_jit(request.param, monkeypatch)


@pytest.fixture(params=["python", "host", "avx2", "sse2"])
def every_processor(request, monkeypatch):
    """Run a test in Python, and on code built for each kind of processor."""
    if request.param != "python":
        build_for(request.param, monkeypatch)
    return _default_jit(request.param != "python", monkeypatch)


# These rest on what `solve_ivp` itself gained later: an integer `terminal`, an event on
# the end of a step with dense output, and its own test's allowance for rounding.
_NEED_NEWER_SCIPY = {
    "test_a_terminal_event_ends_an_infinite_span",
    "test_events_outputs_and_backward_time",
    "test_a_run_is_within_tolerance_or_not_a_success",
    "test_max_step",
}


def pytest_runtest_setup(item):
    if scipy.__version__.startswith("1.12.") and item.originalname in _NEED_NEWER_SCIPY:
        pytest.skip("needs a newer SciPy")
