"""Write the delay runs that only format 2 can hold, for `tests/test_storage.py`.

They must be written by commit 4d3befa, and never again with later code:

    PYTHONPATH=<a checkout of 4d3befa> python write.py <this folder>
"""

import pickle
import sys
from pathlib import Path

import numpy as np

from hbvm_adapters import solve_dde


def write(name, fun, t_end, history, delays, **options):
    options |= {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    result = solve_dde(fun, (0, t_end), history, delays, **options)
    assert result.success
    t = np.linspace(-0.5, t_end, 23)
    data = pickle.dumps({"stored": result, "t": t, "y": result.sol(t)}, protocol=4)
    Path(sys.argv[1], f"{name}.pickle").write_bytes(data)


box = [(1, lambda t, y: np.add(y, [100, 0])), (1.01, lambda t, y: y - [100, 0])]
write("box", lambda t, y, z: [0, z[0, 0]], 2, [0, 0], [30], impulses=box)
write("sawtooth", lambda t, y, z, dz: -dz[0], 1.03, np.positive, [], neutral_delays=0.1)
write("neves", lambda t, y, z: z[0], 3, 0.5, [lambda t, y: t + 2 - y[0]], y0=1)
