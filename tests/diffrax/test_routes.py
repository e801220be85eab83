"""A step as machine code, beside the same step in XLA."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

from hbvm_adapters.backends.native import machine
from hbvm_adapters.diffrax import HBVM
from hbvm_adapters.hosts.diffrax.state import packed

from .helpers import Hidden, kepler, solve

pytestmark = pytest.mark.usefixtures("strict_double")
SIMPLE = HBVM(iteration="fixed_point")
NEIGHBOURS = np.roll(np.arange(300), 1)


def is_native(field, y0, args=None):
    def run(y0, args):
        return solve(field, 1.0, y0, args, solver=SIMPLE).ys

    return "hbvm_step" in str(jax.make_jaxpr(run)(y0, args))


def test_which_route_a_field_takes(caplog):
    y = np.ones(300)
    with caplog.at_level(logging.DEBUG, "hbvm_adapters"):
        assert is_native(lambda t, y, a: y[NEIGHBOURS] * a["k"], y, {"k": 2.0})
        assert is_native(lambda t, y, a: jnp.tanh(a @ y), y[:50], np.eye(50))
        assert not caplog.text
        assert not is_native(lambda t, y, a: jnp.tanh(a @ y), y, np.eye(300))
        assert not is_native(lambda t, y, a: jnp.sort(y), y)
    assert "matrix products" in caplog.text and "`sort`" in caplog.text


def test_integers_that_a_double_cannot_hold_are_left_to_xla():
    nanoseconds = np.array([2**60 + 1, 2**60])
    assert not is_native(lambda t, y, a: (a[0] - a[1]).astype(float), 0.0, nanoseconds)


def test_xla_takes_the_steps_if_there_is_no_llvm(monkeypatch):
    def refuse():
        raise machine.Unavailable("no LLVM")

    monkeypatch.setattr(machine, "processor", refuse)
    assert not is_native(lambda t, y, a: -y, np.ones(2))


def test_machine_code_reads_nothing_outside_its_arrays():
    term, y = diffrax.ODETerm(lambda t, y, a: -y), jnp.ones(3)
    state = SIMPLE.init(term, 0.0, 0.5, y, None)
    with pytest.raises(ValueError, match="`solver_state`"):
        SIMPLE.step(term, 0.0, 0.5, jnp.ones(40), None, state, False)
    with pytest.raises(ValueError, match="`made_jump`"):
        SIMPLE.step(term, 0.0, 0.5, y, None, state, np.zeros(0, bool))
    y, _, _, state, _ = SIMPLE.step(term, 0.0, 0.5, y, None, state, False)
    memory = state.memory
    wild = memory.partition._replace(source=jnp.array([2**31 - 1, -(2**31), 3]))
    state = replace(state, vector=packed(memory._replace(partition=wild)))
    assert_allclose(SIMPLE.step(term, 0.5, 1.0, y, None, state, False)[0], np.exp(-1))


def mixture(t, y, args):
    """An oscillator, and a state that relaxes to it, with every kind of argument."""
    rate, spring, turn, count, forced = args
    force = jnp.where(forced, jnp.cos(count.astype(float) * t), 0) * turn.imag
    pull = -spring[0] * jnp.sin(y[0]) - spring[1] * y[0] ** 3 + force
    return jnp.stack([y[1], pull, rate * (y[0] * turn.real - y[2])])


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"s": 3, "iteration": "blended", "conserve": False},
                {"s": 4, "iteration": "newton", "damping": True},
                {"k": 3, "s": 1, "quadrature": "lobatto"},
            )
        ),
    ],
)
def test_both_routes_take_the_same_steps(options):
    solver, random = HBVM(**options), np.random.default_rng(1)
    terms = diffrax.ODETerm(mixture), diffrax.ODETerm(Hidden(mixture))
    steps = [jax.jit(lambda *x, term=term: solver.step(term, *x)) for term in terms]
    rtol, implicit = 1e-11 if solver.conserve else 1e-4, set()
    for _ in range(30):
        rate, spring = 10 ** random.uniform(-1, 5), random.uniform(0.5, 2, 2)
        turn, count = complex(*random.normal(size=2)), random.integers(3)
        args = jax.tree.map(jnp.asarray, (rate, spring, turn, count, count > 0))
        t, y = np.float64(random.normal()), jnp.array(random.normal(size=3))
        state = solver.init(terms[0], t, t + 1, y, args)
        for h in random.uniform(0.1, 0.3, 4):
            jump = np.bool_(random.random() < 0.2)
            ours, theirs = (step(t, t + h, y, args, state, jump) for step in steps)
            assert ours[4] == theirs[4] == diffrax.RESULTS.successful
            assert_allclose(ours[0], theirs[0], rtol, rtol)
            assert_allclose(ours[2]["gamma"], theirs[2]["gamma"], rtol, rtol)
            # Errors are rounded to a power of 2, and may be nothing but noise.
            assert_allclose(ours[1], theirs[1], 1, rtol)
            a, b = ours[3].memory, theirs[3].memory
            assert (a.implicit, a.stiff, a.damped) == (b.implicit, b.stiff, b.damped)
            implicit.add(bool(a.implicit))
            t, y, state = t + h, ours[0], random.choice([ours[3], theirs[3]])
    assert len(implicit) == 2 or solver.iteration != "auto"


def orbit(y0, gravity=1.0):
    def field(t, y, gravity):
        return gravity * kepler(t, y, None)

    return solve(field, 2 * np.pi / gravity, y0, gravity, solver=SIMPLE).ys[0]


ECCENTRICITIES = np.linspace(0.1, 0.8, 8)
STARTS = np.array([[1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))] for e in ECCENTRICITIES])


def test_threads_get_the_same_bits():
    run = jax.jit(jax.vmap(orbit)).lower(STARTS).compile()
    batches = [jnp.roll(STARTS, i, 0) for i in range(8)]
    expected = np.array(run(batches[0]))
    assert_allclose(expected, STARTS, atol=1e-10)

    def work(i):
        with jax.enable_x64(True):
            return np.roll(run(batches[i % 8]), -i, 0)

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(work, range(64)):
            assert_array_equal(found, expected)


def test_nested_batches_on_any_axes(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    grid = jax.vmap(jax.vmap(orbit, (1, None)), (None, 0))
    assert_allclose(grid(STARTS.T, np.array([1.0, 2, 3])), [STARTS] * 3, atol=1e-10)


@pytest.mark.parametrize("kind", ["automatic", "by hand"])
def test_each_device_takes_its_own_members(kind):
    mesh = jax.make_mesh((2,), ("members",), (AxisType.Auto,))
    spec, run = PartitionSpec("members"), jax.vmap(orbit)
    if kind == "by hand":
        options = {"in_specs": spec, "out_specs": spec, "check_vma": False}
        run = jax.shard_map(run, mesh=mesh, **options)
    starts = jax.device_put(STARTS, NamedSharding(mesh, spec))
    compiled = jax.jit(run).lower(starts).compile()
    assert_allclose(compiled(starts), STARTS, atol=1e-10)
    (call,) = (x for x in compiled.as_text().splitlines() if 'target="hbvm_step' in x)
    assert "= f64[4," in call


def test_an_exported_program_holds_no_handler():
    (count,) = jax.export.symbolic_shape("count")
    shape = jax.ShapeDtypeStruct((count, 4), float)

    def run(y0):
        field = lambda t, y, a: kepler(t, y, a)  # noqa: E731
        options = {"solver": SIMPLE, "throw": False}
        return solve(field, 2 * np.pi, y0, **options).ys[0]

    exported = jax.export.export(jax.jit(jax.vmap(run)))(shape)
    assert "@hbvm_step" not in exported.mlir_module()
    assert_allclose(exported.call(STARTS), STARTS, atol=1e-10)


SCRIPT = """
import sys, diffrax, jax, jax.numpy as jnp
from hbvm_adapters.diffrax import HBVM
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name))
for name in sys.argv[2:]:
    term = diffrax.ODETerm(lambda t, y, args: getattr(jnp, name)(t))
    solver = HBVM(iteration="fixed_point")
    run = lambda y0: diffrax.diffeqsolve(term, solver, 0, 1, 0.5, y0, throw=False).ys[0]
    lowered = jax.jit(run).lower(0.0)
    hits.clear()
    print(lowered.compile()(0.0), sum(name.endswith("cache_hits") for name in hits))
"""


@pytest.mark.slow
def test_the_persistent_cache_never_runs_another_fields_handler(tmp_path):
    def run(*names):
        command = [sys.executable, "-c", SCRIPT, tmp_path, *names]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return np.array(done.stdout.split(), float)

    sine, cosine = 1 - np.cos(1), np.sin(1)
    assert_allclose(run("sin"), [sine, 0])
    assert_allclose(run("cos", "sin"), [cosine, 0, sine, 1])
