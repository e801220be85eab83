"""What the loop is given, and what it carries from step to step."""

from math import inf
from typing import Any, NamedTuple

from ..backends import Array, Scalar
from .control import Controller
from .jacobian import Jacobian
from .method import Method
from .partition import Partition
from .span import Overshoot


class Status:
    """Why the loop has stopped, if not at the end or at its caller's bidding."""

    RUNNING = 0
    # The `Strategy` has changed, and calls for other `Settings`.
    SWITCH = 1
    # The last attempt waits in `State.trial`: it is not exact, or may hold a jump.
    INEXACT = 2
    JUMP = 3
    # The equation has declined the last attempt, which counts for nothing.
    DECLINED = 5
    # The modes of the switches keep changing at one point.
    CHATTER = 10
    # The failures.
    NONFINITE = 6
    TOO_SMALL = 7
    NO_CONVERGENCE = 8
    BELOW_SPACING = 9


class Settings(NamedTuple):
    """What is compiled in.

    Attributes
    ----------
    method : Method
    iteration : str
        As in `Solver`.
    fixed : bool
        Whether steps are fixed.
    exact : bool
        Whether steps are solved to round-off.
    check_quadrature : bool
        Whether the quadrature error is held to round-off. If k is s and the step is not
        stiff, the end of the step is then exact.
    check_polynomial : bool
        Whether the error is held to round-off throughout the step.
    accelerated : bool
        Whether fixed-point iteration has momentum.
    limit_phase : bool
        Whether the angle through which a step turns an oscillation is held down.
    time_switches, state_switches : bool
        Whether the equation has `time_locks` and `state_locks`, to end steps on.
    """

    method: Method
    iteration: str
    fixed: bool
    exact: bool
    check_quadrature: bool = False
    check_polynomial: bool = False
    accelerated: bool = False
    limit_phase: bool = False
    time_switches: bool = False
    state_switches: bool = False


class Policy(NamedTuple):
    """What the loop may leave to a supervisor. The defaults are for having none.

    Attributes
    ----------
    may_switch, may_damp : bool
        Whether it may call for another iteration, and turn damping on or off.
    may_accelerate : bool
        Whether it should stop once fixed-point iteration keeps limiting the steps.
    decay_rate : float
        As in `Solver`, if the iteration is accelerated.
    jacobian_cost, renewal_cost : float
        Those of changing to an implicit iteration, and then of a new Jacobian, in
        evaluations of the slope.
    constant_jacobian : bool
    may_search, search_early : bool
        Whether it may call for a search for a jump, and whether after one rejection.
    may_pulse : bool
        Whether the slope may depend on time.
    quadrature_tol : float
        That of a fixed step, in units of round-off. If infinite, no step is held to it.
    least_step : float
        The loop stops if it needs a shorter one.
    phase_target : float
        As from `control.phase_target`.
    """

    may_switch: Scalar = False
    may_damp: Scalar = False
    jacobian_cost: Scalar = 0.0
    renewal_cost: Scalar = 0.0
    constant_jacobian: Scalar = False
    may_accelerate: Scalar = False
    decay_rate: Scalar = 0.0
    may_search: Scalar = False
    search_early: Scalar = False
    may_pulse: Scalar = False
    quadrature_tol: Scalar = 1.0
    least_step: Scalar = 0.0
    phase_target: Scalar = inf


class Limits(NamedTuple):
    """What may change between calls of the loop.

    Attributes
    ----------
    t0, t_end : float
        The start of the run, and the time at which this call ends.
    rtol, atol : array
    step : float
        The fixed step, or else the longest.
    policy : Policy
    overshoot : Overshoot or None
        Given only for one attempt, which ends on `t_end`.
    slope_time : float or None
        If given, the slope is held to `rtol` too, and to `atol` over this time.
    """

    t0: Scalar
    t_end: Scalar
    rtol: Array
    atol: Array
    step: Scalar
    policy: Policy = Policy()
    overshoot: Overshoot | None = None
    slope_time: Scalar | None = None


class Position(NamedTuple):
    """The end of the last accepted step, and that step's polynomial.

    Attributes
    ----------
    t, t_low, y, y_low
        Time and state, as compensated sums.
    h, gamma, profile
        The step, which is 0 if there is none, and its `Sizes.profile`.
    dither : float
    """

    t: Scalar
    t_low: Scalar
    y: Array
    y_low: Array
    h: Scalar
    gamma: Array
    profile: Array
    dither: Scalar


class Strategy(NamedTuple):
    """The state of the decisions about stiffness.

    Attributes
    ----------
    implicit, damped : bool
        Whether the iteration uses a Jacobian, and whether its steps are then L-stable.
    ringing : float
        For how many steps a faint, fast oscillation has limited the damped ones.
    slowdowns, waste : float
        How often fixed-point iteration has limited the step of late, and the
        evaluations that it has lost.
    easy : float
        For how many steps fixed-point iteration has done well, or would have.
    trust_guess : bool
        Whether a Jacobian may be taken along the guess.
    partitioned : bool
        Whether the partition has any gain.
    next_partition : float
        The number of the step at which to look for a partition again.
    """

    implicit: Scalar = False
    damped: Scalar = False
    ringing: Scalar = 0.0
    slowdowns: Scalar = 0.0
    waste: Scalar = 0.0
    easy: Scalar = 0.0
    trust_guess: Scalar = False
    partitioned: Scalar = False
    next_partition: Scalar = 0.0


class Verdict(NamedTuple):
    """The tests of the last attempt.

    Attributes
    ----------
    converged, finite : bool
    sweeps : float
    accurate : bool
        Whether the step has passed the error test.
    error : float
        Relative to the tolerance.
    factor : float
        The factor on h that would have made it just accurate enough.
    excess : float
        The error that `Settings` hold to round-off, over what passes for that.
    noise : float
        The relative noise in the slope, if it had to be measured.
    """

    converged: Scalar = False
    finite: Scalar = False
    sweeps: Scalar = 0.0
    accurate: Scalar = False
    error: Scalar = inf
    factor: Scalar = 1.0
    excess: Scalar = 0.0
    noise: Scalar = 0.0


class Trial(NamedTuple):
    """The attempts at the present step that have failed.

    Attributes
    ----------
    gamma, h
        A polynomial on the last one.
    reusable : bool
        Whether that is the next guess.
    retries : float
    misses : float
        The retries for round-off whose error has fallen too slowly for a smooth slope.
    excess, missed : float
        The `Verdict.excess` and the length of the last retry for round-off.
    restarts : float
        The retries of a fixed step from another guess.
    length : float
        That of the next, if it is to end on a switch or a pulse, and otherwise 0.
    longest, landings : float
        The length of the first that has shown where to end, and how many have tried.
    turns : float
        How often the modes of the switches have changed, with no step in between.
    doubted : bool
        As in `Target`.
    after_switch : bool
        Whether the last step has ended on a switch.
    """

    gamma: Array
    h: Scalar = 0.0
    reusable: Scalar = False
    retries: Scalar = 0.0
    misses: Scalar = 0.0
    excess: Scalar = 0.0
    missed: Scalar = 0.0
    restarts: Scalar = 0.0
    length: Scalar = 0.0
    longest: Scalar = 0.0
    landings: Scalar = 0.0
    turns: Scalar = 0.0
    doubted: Scalar = False
    after_switch: Scalar = False


class Work(NamedTuple):
    """Counts of attempts. In the `troubled` ones, convergence has limited the step.

    So many accepted steps have ended on `switches`.
    Steps on which noise was far above round-off lie from `noise_start` to `noise_end`.
    """

    attempts: Scalar = 0
    accepted: Scalar = 0
    diverged: Scalar = 0
    troubled: Scalar = 0
    switches: Scalar = 0
    noise_start: Scalar = inf
    noise_end: Scalar = inf


class State(NamedTuple):
    """The state of the integrator.

    Attributes
    ----------
    position : Position
    controller : Controller
    trial : Trial
    atol : array
        The absolute tolerance in force.
    peak : float
        The largest size so far, which caps `atol`; infinite if it does not.
    strategy : Strategy
    verdict : Verdict
    work : Work
    status : int
    rows : int
        The number of steps in the record.
    partition : Partition or None
    jacobian : Jacobian or None
        Kept only if `Settings.iteration` is "newton" or "blended".
    """

    position: Position
    controller: Controller
    trial: Trial
    atol: Array
    peak: Scalar = inf
    strategy: Strategy = Strategy()
    verdict: Verdict = Verdict()
    work: Work = Work()
    status: Scalar = Status.RUNNING
    rows: Scalar = 0
    partition: Partition | None = None
    jacobian: Jacobian | None = None


class Record(NamedTuple):
    """Finished steps in order of time, one to a row. Unused rows start at infinity.

    Attributes
    ----------
    t, t_low, h : array, shape (rows,)
    y : array, shape (rows, n)
    gamma : array, shape (rows, n, s)
    """

    t: Array
    t_low: Array
    h: Array
    y: Array
    gamma: Array


def blank_record(xp: Any, rows: int, n: int, s: int, dtype: Any) -> Record:
    """Return a record with no steps in it, whose arrays come from `xp`."""
    times = xp.full(rows, inf, dtype), xp.zeros(rows, dtype), xp.ones(rows, dtype)
    return Record(*times, xp.zeros((rows, n), dtype), xp.zeros((rows, n, s), dtype))


def at_rest(xp: Any, t: Scalar, y: Array, s: int) -> Position:
    """Return the position before the first step, whose arrays come from `xp`."""
    y_low, gamma, profile = (xp.zeros(m, y.dtype) for m in (len(y), (len(y), s), s))
    return Position(t, 0.0, y, y_low, 0.0, gamma, profile, 0.0)


def jumped(state: State, t: Scalar, y: Array) -> State:
    """Return the state after a jump to `y` at `t`, with no step to guess from."""
    old, kept = state.position, state.jacobian
    position = old._replace(t=t, t_low=0.0, y=y, y_low=0 * y, h=0.0)
    return state._replace(
        position=position,
        trial=Trial(old.gamma),
        jacobian=kept and kept._replace(stale=True),
    )
