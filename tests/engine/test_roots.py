"""The search for the first sign change, on NumPy and as machine code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbvm_adapters.backends import numpy_ops
from hbvm_adapters.backends.native.program import Program, WorkSpace
from hbvm_adapters.engine.roots import first_root


def search(*functions, low=0.0, high=1.0, noise=0.0):
    """Return the root, and the number of points that it took."""
    points = []

    def guards(x):
        points.extend(x)
        assert len(points) < 200_000 and low <= x.min() and x.max() <= high
        return np.array([f(x) + 0 * x for f in functions])

    noise = np.full(len(functions), noise)
    return first_root(numpy_ops, guards, low, high, noise, 1e-20), len(points)


def test_a_guard_that_stays_positive_is_sampled_once():
    root, points = search(lambda x: 1.2 + np.sin(5 * x), lambda x: x, lambda x: 0.0)
    assert root.at == np.inf and not root.rows.any()
    assert points == 16


@pytest.mark.parametrize("at", [0.3, 0.5, 1e-9, 1 - 1e-12, 4.0, 7.9, 1e6 + 0.1])
def test_a_threshold_is_found_to_the_last_bit(at):
    root, points = search(lambda x: at - x, low=at // 1 - 0.3, high=at // 1 + 1.0)
    assert root.at == at and not root.immediate and points < 24


@given(st.floats(0.01, 0.99), st.integers(1, 6))
def test_a_close_pair_of_roots_is_found(middle, digits):
    gap = 0.05 * 10.0**-digits
    root, _ = search(lambda x: ((x - middle) ** 2 - gap**2) * np.exp(x))
    assert root.at == pytest.approx(middle - gap, abs=1e-15)
    assert middle - gap < root.beyond < middle + gap


@given(st.floats(0.01, 0.99), st.sampled_from([0.0, 1e-12, 1e-4]))
def test_touching_zero_is_no_root(middle, clearance):
    root, points = search(lambda x: 1 - np.cos(3 * (x - middle)) + clearance)
    assert root.at == np.inf and points < 500


def test_all_roots_of_a_fast_oscillation_are_found_in_turn():
    found, sign = [0.0], 1
    while found[-1] < np.inf:
        root, _ = search(lambda x, s=sign: s * (0.999 - np.sin(200 * x)), low=found[-1])
        found, sign = [*found, root.at], -sign
    half = np.arccos(0.999)
    exact = np.add.outer(np.pi / 2 + 2 * np.pi * np.arange(32), [-half, half]) / 200
    np.testing.assert_allclose(found[1:-1], exact.ravel(), rtol=0, atol=1e-15)


def test_a_narrow_peak_is_found_by_its_tails():
    root, _ = search(lambda x: 0.5 - 1 / (1 + ((x - 0.61) / 1e-3) ** 2))
    assert root.at == pytest.approx(0.609, abs=1e-15)


def test_the_first_of_several_guards_is_named():
    root, _ = search(
        lambda x: 0.4001 - x, lambda x: 0.16 - x * x, lambda x: 1.0, lambda x: 0.4 - x
    )
    assert root.at == pytest.approx(0.4, abs=1e-15)
    assert root.rows.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("power", [1, 2, 3, 5])
def test_a_guard_that_starts_at_zero_takes_a_sign(power):
    rising, points = search(lambda x: x**power, noise=1e-16)
    assert rising.at == np.inf and points < 200
    falling, _ = search(lambda x: -(x**power), noise=1e-16)
    assert falling.immediate and falling.beyond < 0.02


def test_a_brief_rise_from_zero_ends_in_a_root():
    root, _ = search(lambda x: x * (1e-6 - x), noise=1e-16)
    assert not root.immediate and root.at == pytest.approx(1e-6, rel=1e-12)


def test_a_guard_that_starts_negative_is_immediate():
    root, _ = search(lambda x: x - 0.001)
    assert root.immediate and root.at == 0


def test_noise_is_no_sign_and_hides_no_other_root():
    def noise(x):
        return np.sin(x) ** 2 + np.cos(x) ** 2 - np.exp(x) * np.exp(-x)

    root, points = search(noise, lambda x: 0.9 - x)
    assert root.at == 0.9 and root.rows.tolist() == [0, 1] and points < 2000
    assert search(lambda x: -1e-17 * x, noise=1e-16)[0].at == np.inf


def test_rounding_that_comes_in_separate_jumps_is_noise_too():
    def clock(t):
        return abs(np.sin(t) ** 2 + np.cos(t) ** 2 - 1)

    root, points = search(clock, low=1e-8, high=2e-6)
    assert root.at == np.inf and points < 40_000


@pytest.mark.parametrize(
    "guard",
    [
        lambda x: np.where(x < 0.7, 1.0, -1.0),
        lambda x: 6.5 - np.floor(10 * x),
        lambda x: 0.5 - abs(x - 0.2),
        lambda x: np.where(x < 0.3, np.nan, 0.7 - x),
        lambda x: np.cbrt(0.7 - x),
    ],
)
def test_a_guard_need_not_be_smooth(guard):
    root, points = search(guard)
    assert root.at == pytest.approx(0.7, abs=1e-15) and points < 6000


@pytest.mark.parametrize("level", [1e-12, 1e-3])
def test_a_high_jump_does_not_make_noise_of_what_came_before(level):
    def guards(x):
        return level - np.exp(0.5 - x[None]) * (x > 0.5)

    root = first_root(numpy_ops, guards, 0.0, 1.0, np.zeros(1), 2.5e-7)
    assert not root.immediate and root.at == pytest.approx(0.5, abs=1e-6)


@given(st.integers(2, 5), st.sampled_from([0, 1]))
def test_a_pair_of_roots_at_a_corner_next_to_an_end(digits, end):
    gap = 10.0**-digits
    middle = abs(end - 2 * gap)
    root, _ = search(lambda x: abs(x - middle) - gap)
    assert root.at == pytest.approx(middle - gap, abs=1e-15)


def test_machine_code_finds_the_same_roots():
    def run(ops, _, given):
        middle, gap = given

        def guards(x):
            offset = x[None] - middle[:, None]
            return offset * offset - (gap * abs(gap))[:, None]

        root = first_root(ops, guards, 0.0, 1.0, 0 * gap, 1e-20)
        return root.at, root.rows, root.immediate

    def example(n):
        return (0.0, np.zeros(n), False), (np.zeros(n), np.zeros(n))

    program, rng = Program(run, example), np.random.default_rng(0)
    for n in rng.integers(1, 20, 50).tolist():
        middle, gap = rng.random(n), rng.choice([-1, -1, 1], n) * 1e-6 ** rng.random(n)
        at, rows, immediate = program(example(n)[0], (middle, gap), n, WorkSpace())
        roots = np.where(gap > 0, np.maximum(middle - gap, 0), np.inf)
        assert at == pytest.approx(roots.min(), abs=1e-15)
        assert immediate == (roots.min() == 0)
        assert (rows == ((roots == roots.min()) & (gap > 0))).all()
