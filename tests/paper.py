"""The three delay Hamiltonian problems of the paper's section 4, and its tables."""

import json
from pathlib import Path

import numpy as np

_TABLES = json.loads((Path(__file__).parent / "data" / "paper_tables.json").read_text())


def _quartic(y):
    return np.array([y[1] ** 3, -(y[0] ** 3)])


def _singular(y):
    q, p = y[:2], y[2:]
    q2, p2 = q * q, p * p
    dq = p * (p2 - 2 * np.pi / (p2[0] + p2[1]) ** 2)
    dp = q * (np.pi / (q2[0] + q2[1]) ** 2 - q2)
    return np.concatenate([dq, dp])


def _pendulum(y):
    return np.array([y[1], -np.sin(y[0])])


def _delayed(flow, alpha):
    return lambda t, y, z: flow(y) + alpha * flow(z[0])


# Function, end of the span, history, step. The delay is 1.
PROBLEMS = {
    1: (_delayed(_quartic, 0.1), 2000.0, [np.sqrt(2), 0.0], 0.2),
    2: (_delayed(_singular, 0.05), 1000.0, [0.1, 1.0, 1.0, 0.2], 0.1),
    3: (_delayed(_pendulum, -1e-5), 500.0, [0.0, 1.99999], 0.5),
}
COLUMNS = [(1, 2), (1, 4), (2, 2), (2, 10)]


def table(problem, k):
    """The times of a table's rows, and the two columns of HBVM(k, 2)."""
    return np.array(_TABLES[f"times {problem}"]), np.array(
        _TABLES[f"table {problem}, k = {k}"]
    )
