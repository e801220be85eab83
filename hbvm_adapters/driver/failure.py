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
        "model. If it is not, loosen `rtol` and `atol`."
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
    STIFF = (
        "the problem is too stiff for fixed-point iteration to converge at a useful "
        'step size. Pass `iteration="auto"` or `"newton"`.'
    )
    TOO_LARGE = (
        "the problem is stiff, and a dense Jacobian for it would not fit in memory. "
        "Pass `jac_sparsity`, or a sparse `jac`."
    )
    CHATTER = (
        "the steps make almost no progress, because the iteration keeps failing to "
        "converge. The slope probably chatters, as with `sign` of the state or a floor "
        "that it is pushed against: smooth the switch, or handle it with an event. If "
        "the problem is very stiff instead, pass `damping=True`."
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
