"""Why a run stops, in words that name the time, the cause and a remedy."""

from enum import Enum


class Cause(Enum):
    """The reasons for giving up, each with its explanation."""

    NONFINITE = (
        "the slope is NaN or infinite. Check the function for a division by zero, an "
        "overflow, or a root or logarithm of a negative number."
    )
    TOO_SMALL = (
        "the required step size is less than the spacing between numbers. The solution "
        "probably blows up or is singular there: end the span earlier or check the "
        "equation. If it is not, loosen `rtol` and `atol`."
    )
    SINGULAR = (
        "the solution has run into a singularity, where the slope blows up. End the "
        "span earlier, or check the equation."
    )
    FIXED_STEP = (
        "the iteration does not converge at this step size. Lower `fixed_step`, or "
        "leave it out. If the slope is noisy, pass `conserve=False`."
    )
    ENDLESS = (
        "time overflows, and no event has ended the infinite span. Give a finite span, "
        "or a terminal event that occurs."
    )
    BELOW_SPACING = (
        "`fixed_step` is less than the spacing between numbers there. Raise it, or "
        "shift time so that the span starts at 0."
    )
    ENDS = (
        "the solution ends. A neutral delay has come to a jump in the past slope, and "
        "the slope on either side of the jump drives it back. Make the history's slope "
        "join the equation's, or end the span here."
    )
    NOT_UNIQUE = (
        "the solution is not unique. A neutral delay reads a jump in the past slope, "
        "and the slope on either side of the jump leads away from it. Change the state "
        "slightly, to choose a side."
    )
    VANISHING = (
        "a neutral delay vanishes, so the equation is implicit in the slope, and "
        "iteration does not converge on that. Solve the equation for the slope, so "
        "that its derivative in `dz` is below 1 in size."
    )
    PILE_UP = (
        "the impulses at an event pile up without end, as when a bouncing ball comes "
        "to rest. End the run with a terminal event, or let the last impulse change "
        "the equation."
    )
    STIFF = (
        "the problem is too stiff for fixed-point iteration to converge at a useful "
        'step size. Pass `iteration="auto"` or `"newton"`.'
    )
    TOO_LARGE = (
        "the problem is stiff, and a dense Jacobian for it would not fit in memory. "
        "Pass `jac_sparsity`, or a sparse `jac`."
    )
    CHATTER = (
        "the iteration keeps failing to converge, and short explicit steps are not "
        "stable. If the problem is very stiff, pass `damping=True`. If the slope "
        "switches with the state, smooth the switch."
    )


class Roughness(Enum):
    """The reasons for short explicit steps, each with its explanation."""

    NOISE = (
        "The function gives different slopes for the same arguments: it draws random "
        "noise. Draw the numbers before the run, or use a solver for stochastic "
        "equations."
    )
    MEMORY = (
        "The function keeps memory between calls, so its slope depends on the solver's "
        "trial steps and the result cannot be trusted. Make the memory a part of the "
        "state, or change it at an event."
    )
    CHATTER = (
        "The slope chatters: it switches back and forth with the state, as with `sign` "
        "or a floor that the state is pushed against."
    )
    PILE_UP = (
        "The slope chatters: its switches come ever faster, as when a relay brings an "
        "oscillation to rest."
    )
    AMBIGUOUS = (
        "The slope chatters on several switches that multiply each other, so that more "
        "than one motion slides along them."
    )
    RUNAWAY = "The solution runs away, and its steps keep shrinking."
    OTHER = "The slope is too rough for the iteration to converge."

    @property
    def is_chatter(self) -> bool:
        """Whether switches are the reason."""
        return self in (Roughness.CHATTER, Roughness.PILE_UP, Roughness.AMBIGUOUS)

    def message(self, t: float) -> str:
        """Return the warning, for the time at which this was seen."""
        return (
            f"{self.value} From t = {float(t)!r}, and for as long as that lasts, HBVM "
            "takes short steps of order 2, which may not meet the tolerance."
        )


class StepFailure(Exception):
    """Raised by a stepper that cannot go on; front ends report it their host's way."""

    def __init__(self, t: float, cause: Cause) -> None:
        super().__init__(f"HBVM failed at t = {float(t)!r}: {cause.value}")
        self.t = t
        self.cause = cause


def is_domain_error(error: Exception) -> bool:
    """Tell whether `error` is the `math` module's way of returning NaN or infinity."""
    if isinstance(error, OverflowError):
        return True
    text = str(error)
    return type(error) is ValueError and (
        text == "math domain error"
        or text.startswith(
            ("expected a nonnegative input", "expected a positive input")
        )
    )
