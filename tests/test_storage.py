"""Pickles: those that earlier code wrote, and those written now.

`data/format1/write.py` shows the problem behind each file.
"""

import copy
import math
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hbvm_adapters.diffrax
from hbvm_adapters import HBVM, solve_dde, storage, tableau

DATA = Path(__file__).parent / "data"
PUBLIC = {"hbvm_adapters", "hbvm_adapters.diffrax", "hbvm_adapters.storage"}
DiffraxHBVM = hbvm_adapters.diffrax.HBVM


def circle(t):
    return np.array([np.cos(t), -np.sin(t)])


def by_steps(t):
    """Solve y'(t) = -y(t - 1) from the history 1, up to t = 5."""
    terms = ((-np.maximum(t - k + 1, 0)) ** k / math.factorial(k) for k in range(1, 6))
    return 1 + sum(terms)[None]


EXACT = {
    "real": circle,
    "backward": circle,
    "events": circle,
    "jit": circle,
    "complex": lambda t: np.exp(1j * t)[None],
    "stiff": lambda t: np.cos(t)[None],
    "delay_constant": by_steps,
    "delay_jit": by_steps,
    "delay_chain": by_steps,
    "delay_complex": lambda t: (1 + 2j) * by_steps(t),
    "delay_function": lambda t: np.cos(t)[None],
}
OTHERS = [
    "tableau",
    "scipy_class",
    "diffrax_class",
    "diffrax_solvers",
    "diffrax_solution",
]


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def read(folder, name):
    return pickle.loads((DATA / folder / f"{name}.pickle").read_bytes())


def again(stored):
    return pickle.loads(pickle.dumps(stored))


@pytest.fixture(
    params=[
        ("format1", lambda stored: stored),
        ("format2", lambda stored: stored),
        ("format1", again),
        ("format1", copy.deepcopy),
    ],
    ids=["format 1", "format 2", "stored again", "copied"],
)
def load(request):
    folder, then = request.param
    return lambda name: then(read(folder, name))


def delayed(t_span, history, delay=1.0, **options):
    options |= {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    return solve_dde(lambda t, y, z: -z[0], t_span, history, [delay], **options)


@pytest.mark.parametrize("name", EXACT)
def test_dense_output_is_what_it_was(name, load):
    file = load(name)
    result, t = file["stored"], file["t"]
    y = result.sol(t)
    assert y.dtype == file["y"].dtype
    assert_allclose(y, EXACT[name](t), rtol=0, atol=1e-9)
    assert_allclose(result.sol(t[5]), y[:, 5], rtol=0, atol=1e-15)
    assert_array_equal(result.sol(result.t[:-1]), result.y[:, :-1])
    # To the last bit, if products round here as they did where the file was written.
    alike = all((a.dot(b) == c).all() for a, b, c in load("rounding")["stored"])
    assert_allclose(y, file["y"], rtol=0, atol=0 if alike else 2e-15)


def test_events_are_kept(load):
    result = load("events")["stored"]
    assert result.status == 1
    assert_allclose(result.t_events[0], [np.pi / 2, 3 * np.pi / 2], rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in EXACT if name.startswith("delay")])
def test_a_stored_solution_is_a_history(name, load):
    stored = load(name)["stored"]
    assert (stored.sol.t_min, stored.sol.t_max) == (stored.t[0], 1.5)
    assert_array_equal(stored.sol.ts, stored.t)
    delay = np.pi / 2 if name == "delay_function" else 1.0
    result, t = delayed((1.5, 4.5), stored.sol, delay), np.linspace(-1, 4.5, 40)
    assert_allclose(again(result).sol(t), EXACT[name](t), rtol=0, atol=1e-9)
    # Only the stored breakpoints tell that a derivative may jump there.
    assert 2 * delay in result.t


BOX = [(1, lambda t, y: np.add(y, [100, 0])), (1.01, lambda t, y: y - [100, 0])]
# The arguments of `data/format2/write.py`, a later time, and the solution there.
LATER = {
    "box": (lambda t, y, z: [0, z[0, 0]], [30], {"impulses": BOX}, 50, [0, 1]),
    "sawtooth": (lambda t, y, z, dz: -dz[0], [], {"neutral_delays": 0.1}, 2.93, -0.07),
    "neves": (
        lambda t, y, z: z[0],
        [lambda t, y: t + 2 - y[0]],
        {},
        3.3,
        2 * np.e**0.65,
    ),
}


@pytest.mark.parametrize("name", LATER)
def test_a_stored_run_goes_on_with_its_jumps(name):
    file, (fun, delays, options, t_end, exact) = read("format2", name), LATER[name]
    stored = again(file["stored"])
    assert_allclose(stored.sol(file["t"]), file["y"], rtol=0, atol=1e-14)
    span = stored.t[-1], t_end
    later = solve_dde(fun, span, stored.sol, delays, rtol=1e-10, atol=1e-12, **options)
    assert_allclose(later.y[:, -1], exact, atol=1e-9)


def test_a_complex_run_that_continues_a_real_one():
    sol = delayed((1, 2), delayed((0, 1), 1.0).sol, y0=1j).sol
    t = np.array([-0.5, 0.5, 1.5])
    assert_allclose(again(sol)(t), [[1, 0.5, 1j - 0.375]], atol=1e-12)
    assert again(sol)(-0.5).dtype == sol(-0.5).dtype


def test_a_run_of_no_length():
    sol = again(delayed((2, 2), [1.0, 3.0]).sol)
    assert sol.t_min == sol.t_max == 2
    assert_array_equal(sol([1, 2]), [[1, 1], [3, 3]])


class Model:
    def __init__(self):
        self.sol = delayed((0, 2), self.history).sol

    def history(self, t):
        return 1.0


@pytest.mark.parametrize("duplicate", [again, copy.deepcopy])
def test_a_history_that_refers_to_its_own_solution(duplicate):
    model, t = Model(), np.linspace(-1, 2, 7)
    assert_allclose(duplicate(model).sol(t), by_steps(t), atol=1e-12)
    assert_allclose(duplicate(model.sol)(t), by_steps(t), atol=1e-12)


def test_a_deep_copy_shares_no_array():
    result = read("format1", "delay_constant")["stored"]
    assert not np.shares_memory(copy.deepcopy(result).sol.ts, result.sol.ts)


def test_a_tableau(load):
    stored, r = load("tableau")["stored"], math.sqrt(3) / 6
    assert type(stored) is type(tableau(1, 1))
    assert_allclose(stored.A, [[1 / 4, 1 / 4 - r], [1 / 4 + r, 1 / 4]], rtol=1e-14)
    assert_allclose(stored.b, [1 / 2, 1 / 2], rtol=1e-15)
    assert_allclose(stored.c, [1 / 2 - r, 1 / 2 + r], rtol=1e-15)


def test_the_solver_classes(load):
    assert load("scipy_class")["stored"] is HBVM
    assert load("diffrax_class")["stored"] is DiffraxHBVM


def test_diffrax_solvers(load):
    assert load("diffrax_solvers")["stored"] == [
        DiffraxHBVM(16, 8),
        DiffraxHBVM(4, 2, [0, 0.25, 0.75, 1], iteration="newton", conserve=False),
        DiffraxHBVM(s=4, damping=True),
    ]


class Subclass(DiffraxHBVM):
    pass


def test_a_subclass_of_the_diffrax_solver_keeps_its_type():
    solver = again(Subclass(6, 3))
    assert (type(solver), solver.k, solver.s) == (Subclass, 6, 3)


TERM = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -y[0]]))


def test_diffrax_dense_output(load):
    file = load("diffrax_solution")
    y = np.array([file["stored"].evaluate(t) for t in file["t"]]).T
    assert_allclose(y, circle(file["t"]), rtol=0, atol=1e-11)
    assert_allclose(y, file["y"], rtol=0, atol=1e-15)


@pytest.mark.slow
def test_a_diffrax_solve_goes_on_from_its_stored_state(load):
    stored = load("diffrax_solution")["stored"]
    later = diffrax.diffeqsolve(
        TERM, DiffraxHBVM(), 2, 4, 0.5, stored.ys[-1], solver_state=stored.solver_state
    )
    assert_allclose(later.ys[-1], circle(4), rtol=0, atol=1e-14)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("name", [*EXACT, *OTHERS])
def test_new_pickles_name_no_internal_module(name, protocol):
    data = pickle.dumps(read("format1", name), protocol)
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    ours = {word.split()[0] for word in words if word.startswith("hbvm_adapters")}
    assert ours
    assert ours <= PUBLIC


class FromTheFuture:
    def __init__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return storage.load, self.arguments


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, "laid", "out", "anew"), "format 3"), ((2, "mesh", {}), "kind 'mesh'")],
)
def test_what_a_later_release_stored_asks_for_an_upgrade(arguments, message):
    with pytest.raises(pickle.UnpicklingError, match=f"{message}.*Upgrade"):
        again(FromTheFuture(*arguments))


@pytest.mark.parametrize("folder", ["format1", "format2"])
@pytest.mark.parametrize("name", ["jit", "delay_chain", "diffrax_solvers"])
def test_a_new_process_loads_only_what_it_needs(folder, name):
    code = (
        "import pickle, sys; pickle.load(sys.stdin.buffer); print('jax' in sys.modules)"
    )
    data = (DATA / folder / f"{name}.pickle").read_bytes()
    output = subprocess.check_output([sys.executable, "-c", code], input=data)
    assert output.decode().strip() == str(name.startswith("diffrax"))


class Tuned(hbvm_adapters.HBVM):
    pass


def test_a_subclass_is_stored_under_its_own_name():
    assert pickle.loads(pickle.dumps(Tuned)) is Tuned
