"""What `Backend` promises, on every back end. Plain NumPy is the reference."""

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose, assert_array_equal

from hbvm_adapters.backends import numpy_ops
from hbvm_adapters.backends.native.linalg import LU, Matrix
from hbvm_adapters.backends.native.program import Program, WorkSpace

from .runners import natively, on_jax, on_numpy

NAN, INF = np.nan, np.inf


@pytest.fixture(params=[on_numpy, on_jax, natively])
def run(request):
    return request.param


def numbers(n, m, seed=0):
    return np.random.default_rng(seed).normal(size=(n, m))


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 10), (1000, 10), (5, 19)])
def test_the_largest_entry_is_nan_if_any_is(run, n, m):
    def inputs(n):
        clean = -1 - np.arange(n * m, dtype=float).reshape(n, m)
        spoiled = clean.copy()
        spoiled[n // 2, m // 2] = NAN
        return clean, spoiled

    def extremes(ops, a, b):
        return (
            ops.largest(a),
            ops.largest(b),
            *ops.both_largest(b, a),
            ops.largest_by_row(b),
        )

    *found, rows = run(extremes, inputs, n)
    assert_array_equal(found, [-1, NAN, NAN, -1])
    assert_array_equal(rows, inputs(n)[1].max(axis=1))


def test_a_maximum_of_scalars_keeps_nan_from_either_side(run):
    values = (1.0, -INF, NAN)
    pairs = [(i, j) for i in range(3) for j in range(3)]

    def extremes(ops, *x):
        return tuple(
            (ops.maximum(x[i], x[j]), ops.minimum(x[i], x[j])) for i, j in pairs
        )

    a, b = np.array(values)[np.array(pairs).T]
    found = run(extremes, lambda n: values, 1)
    assert_array_equal(np.transpose(found), [np.maximum(a, b), np.minimum(a, b)])


@pytest.mark.parametrize("x", [-1.0, 1.0, NAN])
def test_select_takes_one_test_and_where_takes_many(run, x):
    def pick(ops, x, a):
        flag = ops.select(x > 0, False, True) & ops.negate(x != x)
        return ops.select(x > 0, a, -a), ops.xp.where(a > 0, a, x), flag

    a = numbers(3, 5)
    whole, each, flag = run(pick, lambda n: (x, numbers(n, 5)), 3)
    assert_array_equal(whole, a if x > 0 else -a)
    assert_array_equal(each, np.where(a > 0, a, x))
    assert flag == (x < 0)


@pytest.mark.parametrize("count", [0.0, 1.0, 5.0])
def test_a_loop_may_swap_and_permute_what_it_carries(run, count):
    def fibonacci(ops, a, b, order, count):
        def body(x):
            a, b, i = x
            return b.take(ops.integers(order), 0), a + b, i + 1

        return ops.loop(lambda x: x[2] < count, body, (a, b, 0.0))

    def inputs(n):
        return numbers(n, 3), numbers(n, 3, 1), np.arange(n)[::-1] * 1.0, count

    a, b, _, _ = inputs(4)
    for _ in range(int(count)):
        a, b = b[::-1], a + b
    found = run(fibonacci, inputs, 4)
    assert_array_equal(found[:2], [a, b])
    assert found[2] == count


@pytest.mark.parametrize("x", [-1.0, 1.0])
@pytest.mark.parametrize("kind", ["branch", "either", "rarely"])
def test_branches(run, kind, x):
    def choose(ops, x, a):
        def yes():
            return (2 * a, None), x + 1, a

        default = (a - 1, None), x, a
        if kind == "rarely":
            return ops.rarely(x > 0, yes, default)
        return getattr(ops, kind)(x > 0, yes, lambda: default)

    a = numbers(3, 9)
    (first, nothing), second, third = run(choose, lambda n: (x, numbers(n, 9)), 3)
    assert_array_equal([first, third], [2 * a if x > 0 else a - 1, a])
    assert (nothing, second) == (None, x + (x > 0))


@pytest.mark.parametrize(("m", "p"), [(1, 1), (1, 9), (10, 1), (10, 19), (64, 70)])
def test_products_and_sums(run, m, p):
    table = numbers(m, p, 1)

    def compute(ops, a):
        weights = ops.constant(ops.index(a), a)
        summed = ops.blend(weights, a)
        return (
            ops.dot(a, table),
            ops.dot(a, table[:, 0]),
            ops.total(a) + ops.total(ops.zeros(a, 3)),
            ops.blend(summed, table),
            ops.total(summed) + ops.scalars(summed)[-1],
            ops.xp.concatenate(
                [a[:, -1:], a * ops.columns(weights, m), a[:, 1:]], axis=1
            ),
        )

    a, weights = numbers(7, m), np.arange(7)
    expected = (
        a @ table,
        a @ table[:, 0],
        a.sum(axis=1),
        weights @ a @ table,
        (weights @ a).sum() + weights @ a[:, -1],
        np.hstack([a[:, -1:], a * weights[:, None], a[:, 1:]]),
    )
    for ours, theirs in zip(
        run(compute, lambda n: (numbers(n, m),), 7), expected, strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-13, atol=1e-13)


def test_legendre(run):
    x = np.linspace(-1, 1, 11)
    found = run(
        lambda ops, a, x: ops.dot(a, ops.legendre(x, 6)),
        lambda n: (numbers(n, 6), x),
        6,
    )
    assert_allclose(found, numbers(6, 6) @ legvander(x, 5).T, atol=1e-14)


def algebra(ops, shift, matrix, old, b):
    """Rebuild a matrix by columns, and solve with it."""
    number = ops.index(b)

    def block(chosen):
        return matrix(ops, number[:, None], chosen[None])

    J = ops.by_columns(block, len(b) if isinstance(b, np.ndarray) else None, old[0])
    x = ops.solve(ops.factor(shift, 0.5, J, old[1]), b)
    return x, J @ b[:, :1], ops.trace(J)


def solved(backend, shift, matrix, n, m):
    b = numbers(n, m)
    if backend == "numpy":
        with np.errstate(all="ignore"):
            return algebra(numpy_ops, shift, matrix, (None, None), b)
    if backend == "jax":
        import jax

        from hbvm_adapters.backends import jax_ops

        with jax.enable_x64(True):
            return algebra(jax_ops, shift, matrix, (None, None), b)

    def example(n):
        room = Matrix(np.zeros((n, n), order="F")), LU(n, isinstance(shift, complex))
        return (np.zeros((n, m)), np.zeros((n, 1)), 0.0), (room, numbers(n, m))

    program = Program(lambda ops, _, x: algebra(ops, shift, matrix, *x), example)
    return program(*example(n), n, WorkSpace())


@pytest.mark.parametrize("backend", ["numpy", "jax", "native"])
@pytest.mark.parametrize("n", [1, 5, 70])
@pytest.mark.parametrize(("shift", "m"), [(2.0, 1), (2.0, 11), (2 + 3j, 2)])
def test_factors(backend, n, shift, m):
    # With the real shift, the first pivot is zero unless rows are swapped.
    def matrix(ops, i, j):
        return (0.37 * (i + 2) * i * (j + 3) + 0.61 * j * j) % 1.0 + (
            1.0 if n > 1 else 2.0
        )

    J, b = matrix(None, *np.ogrid[:n, :n]), numbers(n, m)
    x, product, trace = map(np.asarray, solved(backend, shift, matrix, n, m))
    assert_allclose(product, J @ b[:, :1], atol=1e-12)
    assert trace == pytest.approx(np.trace(J))
    if isinstance(shift, complex):
        x, b = x @ [1, 1j], b @ [1, 1j]
    assert_allclose(x - 0.5 * shift * J @ x, b, atol=1e-9)


@pytest.mark.parametrize(("n", "s"), [(1, 1), (3, 4), (7, 10)])
def test_factors_of_a_sum_of_kronecker_products(n, s):
    A, B, X, Y, b = (
        numbers(*shape, seed)
        for seed, shape in enumerate([(n, n), (n, n), (s, s), (s, s), (n, s)])
    )

    def whole(ops, A, B, old, b):
        factors = ops.factor(1.0, 0.1, ops.kron([(A, X), (B, Y)], old), old)
        return ops.solve_whole(factors, b)

    def example(n):
        zeros, rows = Matrix(np.zeros((n, n))), np.zeros((n, s))
        return rows, (zeros, zeros, LU(n, False, s), rows)

    program = Program(lambda ops, _, x: whole(ops, *x), example)
    given = *(Matrix(np.asfortranarray(x)) for x in (A, B)), LU(n, False, s), b
    for x in program(b, given, n, WorkSpace()), whole(numpy_ops, A, B, None, b):
        assert_allclose(x - 0.1 * (A @ x @ X + B @ x @ Y), b, atol=1e-11)


@pytest.mark.parametrize("backend", ["numpy", "jax", "native"])
@pytest.mark.parametrize("n", [3, 70])
def test_a_singular_matrix_gives_no_finite_solution(backend, n):
    def identity(ops, i, j):
        return ops.xp.where(i == j, 1.0, 0.0)

    assert not np.isfinite(solved(backend, 2.0, identity, n, 2)[0]).all()


def test_jax_counts_exactly_in_single_precision():
    from hbvm_adapters.backends import jax_ops

    def body(x):
        return x[0] + 1, x[1]

    start = np.int32(2**24), np.zeros(1, "float32")
    assert jax_ops.loop(lambda x: x[0] < 2**24 + 3, body, start)[0] == 2**24 + 3
