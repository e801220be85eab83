"""Each heuristic that only saves work, against the same run without it.

Those that guard the answer are held by the tests of the answer.
"""

from importlib import import_module
from math import inf

import numpy as np
import pytest

from hbvm_adapters import HBVM
from hbvm_adapters.driver.supervisor import Supervisor
from hbvm_adapters.engine.partition import Partition

from .. import models
from ..compiler.scripts import SCRIPTS, Script


def script(system, t_end=None, **options):
    return Script(system.fun, (0, t_end or system.t_end), system.y0, options=options)


CHAIN = np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20)
PROBLEMS = SCRIPTS | {
    "orbit": script(models.kepler(0.5, 5)),
    "encounters": script(models.kepler(0.95, 5)),
    "double pendulum": script(models.DOUBLE_PENDULUM, 15),
    "robertson": Script(
        models.robertson, (0, 1e11), [1, 0, 0], options={"rtol": 1e-6, "atol": 1e-10}
    ),
    "relaxation": Script(models.van_der_pol, (0, 1), [2, 0]),
    "wave front": Script(
        lambda t, y: np.concatenate([y[20:], CHAIN @ y[:20]]), (0, 10), np.eye(40)[0]
    ),
    "tracking": Script(lambda t, y: -300 * (y - np.cos(t)), (0, 10), [1.0]),
    "fading": Script(
        lambda t, y: [y[1], -y[0], -1e4 * np.exp(-t) * (y[2] - y[0])],
        (0, 60),
        [1, 0, 1],
    ),
    "late": Script(lambda t, y: [y[1], np.cos(0.7 * t) - y[0]], (1e4, 10_100), [1, 0]),
    "rounded": Script(
        lambda t, y: [y[1], 1e-6 * np.sin(1e15 * y[0]) - y[0]], (0, 30), [1, 0]
    ),
    "contact": Script(
        lambda t, y: [y[1], 1 - max(y[0], 0) ** 1.5],
        (0, 20),
        [1.5, 1],
        options={"jit": False},
    ),
}
PROBLEMS["rough reaction"] = SCRIPTS["chemists.brusselator"]._replace(
    options={**SCRIPTS["chemists.brusselator"].options, "conserve": False}
)
PROBLEMS["long fading"] = PROBLEMS["fading"]._replace(t_span=(0, 400))


def no_partition(ops, slopes, y):
    return Partition(np.arange(len(y)), 0 * y)


# What to replace and by what; on which problem which count then grows by what factor.
LOSSES = [
    ("prepare.find_partition", no_partition, "orbit", "nfev", 1.5),
    ("prepare.extrapolated", lambda _, at, h: 0 * at.gamma, "orbit", "nfev", 1.3),
    ("polynomial.restrict", lambda _, m, g, r: 0 * g, "double pendulum", "nfev", 1.05),
    ("error._NOISE", 0, "rough reaction", "nfev", 1.15),
    ("sizes._FAINT", 0, "wave front", "nfev", 2),
    ("control._SLOW_GROWTH", 10, "students.pendulum", "nfev", 1.1),
    ("control._STRAIGHT", inf, "encounters", "nfev", 1.4),
    ("control._STRAIGHT", 0, "rounded", "nfev", 1.2),
    ("control._STIFF_RATE", 1, "tracking", "nfev", 1.03),
    ("control._RATE_TARGET", 10, "grids.wave_packet", "nfev", 1.05),
    ("appraisal._NEGLIGIBLE", 1e-300, "late", "nfev", 1.1),
    ("accept._HOLD", (1, 1), "fading", "nlu", 1.15),
    ("reject._MISSES", inf, "contact", "nfev", 1.05),
    ("strategy._FADING", 1, "engineers.riccati", "nfev", 1.2),
    ("strategy._BRIDGE_STEPS", inf, "long fading", "nlu", 1.2),
    ("strategy._BRIDGE_STEPS", 4, "relaxation", "nfev", 1.1),
    ("control._NEWTON_RATE_TARGET", 9, "relaxation", "nfev", 1.2),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The slope is too rough")
@pytest.mark.parametrize(
    ("name", "value", "problem", "count", "loss"), LOSSES, ids=[x[0] for x in LOSSES]
)
def test_a_heuristic_saves_work(name, value, problem, count, loss, monkeypatch):
    def work():
        # One run's count depends on its rounding, so add up a few.
        y0 = np.array(PROBLEMS[problem].y0)
        runs = [PROBLEMS[problem]._replace(y0=y0 * (1 + 1e-11 * i)) for i in range(3)]
        return sum(run.solve(method=HBVM, t_eval=None)[count] for run in runs)

    # Machine code would not see the change.
    monkeypatch.setattr(Supervisor, "machine", None)
    usual = work()
    module, attribute = name.split(".")
    monkeypatch.setattr(
        import_module(f"hbvm_adapters.engine.{module}"), attribute, value
    )
    assert work() / usual > loss
