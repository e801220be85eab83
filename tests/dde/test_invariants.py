"""What holds for `solve_dde` in every combination of its features."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from hbvm_adapters import solve_dde

END = 4.0
TOL = 1e-9
TIMES = np.array([0.113, 0.91, 1.777, 2.63, 3.3141, END])
DOSES = [0.0, 0.5, 1.25, 1.3, 2.75]
DELAYS = {
    "constant": [0.7, 1.1],
    "short": [0.0, 0.01],
    "variable": [lambda t, y: 0.7 + 0.3 * np.sin(2 * t)],
    "by state": [0.9, lambda t, y: 0.6 + 0.2 * np.tanh(y[0].real)],
    "vanishing": [lambda t, y: 0.4 * np.sin(t) ** 2],
    "many": np.linspace(0.3, 1.2, 19).tolist(),
}
HISTORIES = {
    "constant": lambda t: 0.3 + 0 * t,
    "smooth": lambda t: 0.3 * np.cos(2 * t),
    "jump": lambda t: 0.3 - 0.8 * (t < -0.31),
    "pulse": lambda t: 0.3 + 5.0 * (-0.27 < t < -0.24),
}


@dataclass(frozen=True)
class Case:
    """A problem, in a time that starts at `t0` and a state that is raised by `base`."""

    delays: str
    history: str
    neutral: bool
    doses: bool
    reset: bool
    events: bool
    fixed: bool
    complex: bool
    t0: float = 0.0
    base: float = 0.0
    copies: int = 1

    def solve(self, start=0.0, end=END, earlier=None, terminal=False, **options):
        t0, base, past = self.t0, self.base, HISTORIES[self.history]
        turn = 1 + 0.5j if self.complex else 1.0

        def fun(t, y, z, *dz):
            x, mean = y - base, (z - base).mean(axis=0)
            echo = 0.3 * dz[0][0, 0] if dz else 0.0
            drive = 1.2 + 0.3 * np.cos(t - t0)
            return [drive - x[0] - 0.4 * np.sin(mean[0]) + echo, turn * mean[0] - x[1]]

        def shifted(delay):
            return (lambda t, y: delay(t - t0, y - base)) if callable(delay) else delay

        def full(t, y):
            return y[0].real - base - 0.8

        def tick(t, y):
            return np.sin(7 * (t - t0) + 0.3)

        full.direction, full.terminal = 1, terminal
        kick = np.array([-0.3, 0.1])
        impulses = [(t0 + t, lambda t, y: y + kick) for t in DOSES] * self.doses
        impulses += [(full, lambda t, y: y + 2 * kick)] * self.reset
        if self.neutral:
            options["neutral_delays"] = [0.45]
        if self.fixed:
            options["fixed_step"] = 1 / 16
        result = solve_dde(
            fun,
            (t0 + start, t0 + end),
            earlier or (lambda t: base + past(t - t0) * np.array([turn, 1])),
            [shifted(delay) for delay in DELAYS[self.delays]] * self.copies,
            events=[tick, lambda t, y: y[1].real - base - 0.35]
            if self.events
            else None,
            impulses=impulses,
            dense_output=True,
            **{"rtol": 1e-13, "atol": TOL} | options,
        )
        assert result.success, result.message
        return result

    def values(self, result):
        return result.sol(self.t0 + TIMES) - self.base


def _solvable(case):
    """A fixed step has no solution if the state decides whether it reads a jump."""
    if not (case.fixed and case.delays == "by state"):
        return case
    history = case.history if case.history == "constant" else "smooth"
    return replace(case, history=history, doses=False, reset=False)


flags = st.booleans()
cases = st.builds(
    Case,
    st.sampled_from(list(DELAYS)),
    st.sampled_from(list(HISTORIES)),
    *[flags] * 4,
    st.sampled_from([False, False, False, True]),
    flags,
).map(_solvable)
few = settings(max_examples=12)


def assert_same(case, ours, theirs, atol=100 * TOL):
    # Fixed steps pass over corners, so their errors depend on where they start.
    assert_allclose(ours, theirs, rtol=0, atol=0.02 if case.fixed else atol)


@few
@given(
    cases, st.lists(st.floats(0.1, 3.9) | st.sampled_from(DOSES[1:]), max_size=2), flags
)
def test_a_run_in_pieces_equals_the_whole(case, stops, terminal):
    whole = case.solve()
    jumps = whole.t[1:][np.diff(whole.t) == 0]
    stops = [*stops, *jumps[-1:]]
    t, earlier, found = 0.0, None, []
    while t < END:
        end = min([x for x in stops if x > t] + [END])
        piece = case.solve(t, end, earlier, terminal)
        t, earlier = piece.t[-1], piece.sol
        found.append(piece.t_events)
    assert_same(case, case.values(piece), case.values(whole))
    for i, times in enumerate(whole.t_events or []):
        assert_same(case, np.concatenate([x[i] for x in found]), times, 1e-5)


@few
@given(cases, st.sampled_from([-2.0, 1024.0]), st.sampled_from([-0.8, 1000.0]))
def test_shifts_and_repeated_delays_change_nothing(case, t0, base):
    plain = case.solve()
    repeated = replace(case, copies=2).solve()
    assert_allclose(case.values(repeated), case.values(plain), rtol=0, atol=10 * TOL)
    assert abs(len(repeated.t) - len(plain.t)) <= 0.25 * len(plain.t)
    for moved in replace(case, t0=t0), replace(case, base=base):
        result = moved.solve()
        assert_same(case, moved.values(result), case.values(plain))
        for ours, theirs in zip(
            result.t_events or [], plain.t_events or [], strict=True
        ):
            assert_same(case, ours - moved.t0, theirs, 1e-5)


@pytest.mark.slow
@settings(max_examples=6)
@given(cases)
def test_compiled_and_plain_runs_agree(case):
    compiled, plain = (case.solve(end=2.7, jit=jit) for jit in ("auto", False))
    assert_same(case, compiled.sol(TIMES[:4]), plain.sol(TIMES[:4]))
    assert 2 / 3 < len(compiled.t) / len(plain.t) < 1.5


def _bump(t):
    return np.exp(-(((t - 2) / 0.01) ** 2))


# The slope, the impulses and the history that make a pulse, and the pulse itself.
PULSES = {
    "impulses": (
        lambda t: 0.0,
        [(2, lambda t, y: np.add(y, [1, 0])), (2.01, lambda t, y: y - [1, 0])],
        lambda t: 0.0,
        lambda t: 1.0 * (2 < t < 2.01),
    ),
    "switches": (
        lambda t: 200.0 * (2 < t < 2.005) - 200.0 * (2.005 < t < 2.01),
        [],
        lambda t: 0.0,
        lambda t: max(1 - 200 * abs(t - 2.005), 0),
    ),
    "smooth": (lambda t: -2e4 * (t - 2) * _bump(t), [], lambda t: 0.0, _bump),
    "bell in the history": (lambda t: 0.0, [], *[lambda t: _bump(t + 4.03)] * 2),
    "history": (lambda t: 0.0, [], *[lambda t: 1.0 * (-2.06 < t < -2)] * 2),
}
LATE = {
    "constant": [30.0],
    "many": np.linspace(20, 70, 23).tolist(),
    "many variable": [lambda t, y, d=d: d + t / 4 for d in np.linspace(9, 60, 66)],
    "growing": [lambda t, y: 10 + t / 2],
    "swinging": [lambda t, y: 30 + 8 * np.sin(t / 4)],
    "by state": [lambda t, y: 30 + y[0]],
}


@settings(max_examples=20)
@given(
    st.sampled_from(list(PULSES)),
    st.sampled_from(list(LATE)),
    st.sampled_from([None, 3.0]),
    flags,
    st.sampled_from([1.0, 1j]),
)
def test_what_was_resolved_is_not_skipped_by_a_delay(pulse, delays, stop, jit, unit):
    # Python takes too long over so many.
    jit |= "many" in delays
    slope, impulses, past, shape = PULSES[pulse]
    centre = -2.03 if "history" in pulse else 2.0

    def run(span, history):
        return solve_dde(
            lambda t, y, z: [slope(t), unit * z[:, 0].mean()],
            span,
            history,
            [
                (lambda t, y, d=d: d(t, y.real)) if callable(d) else d
                for d in LATE[delays]
            ],
            impulses=impulses,
            # Without a trace, the pulse itself has to be pointed out.
            breakpoints=[] if jit else [-2.06, -2.03, -2, 2, 2.005, 2.01],
            dense_output=True,
            rtol=1e-8,
            atol=1e-11,
            jit="auto" if jit else False,
        )

    history = lambda t: np.array([past(t), 0 * unit])  # noqa: E731
    if stop:
        history = run((0, stop), history).sol
    result = run((stop or 0, 100), history)

    def read(t):
        lags = [d(t, [0]) if callable(d) else d for d in LATE[delays]]
        return t - lags[0]

    # Each time that the delay passes the pulse adds its area.
    t = np.linspace(0, 100, 20001)
    near = np.flatnonzero(np.diff(abs(read(t) - centre) < 0.1)).reshape(-1, 2)
    exact = sum(
        quad(lambda t: shape(read(t)), a, b, epsabs=1e-11)[0]
        for i, j in near
        for a, b in zip(t[i:j], t[i + 1 : j + 1], strict=True)
    )
    assert exact > 1e-3
    assert_allclose(result.y[1, -1], unit * exact, rtol=0, atol=1e-7)


def test_a_stored_run_keeps_its_pending_impulse():
    def full(t, y):
        return y[0] - 1

    full.terminal = True
    options = {"impulses": [(full, lambda t, y: 0 * y)], "dense_output": True}
    first = solve_dde(lambda t, y, z: [1], (0, 1.5), 0, [], **options)
    stored = pickle.loads(pickle.dumps(first.sol))
    for y0, expected in [(None, 0.5), (-1, -0.5)]:
        later = solve_dde(
            lambda t, y, z: [1], (stored.t_max, 1.5), stored, [], y0=y0, **options
        )
        assert later.y[0, -1] == pytest.approx(expected)
