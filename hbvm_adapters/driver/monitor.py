"""What a run shows its user: a progress bar, and an account when it ends."""

import math
import textwrap
from typing import Any

from ..equations.steps import Steps
from .integrator import Integrator

_MOST_LAPSES = 3
# From about this many unknowns, a dense Jacobian costs more than all else.
_MANY_UNKNOWNS = 200


class Monitor:
    """Follows the steps that a host hands over, as `progress` and `verbose` ask."""

    def __init__(self, run: Integrator, t_end: float) -> None:
        self._run, self._t = run, run.t0
        self._route = run.problem.model.route
        self._steps, self._switches, self._closed = 0, 0, False
        self._bar: Any = _bar(abs(t_end - self._t)) if run.options.progress else None

    @classmethod
    def of(cls, run: Integrator, t_end: float) -> "Monitor | None":
        """Return a monitor, if the options ask for one."""
        options = run.options
        return cls(run, t_end) if options.progress or options.verbose else None

    def update(self, steps: Steps, rows: slice, t: float) -> None:
        """Note some of the steps, which have led to the time `t`."""
        self._t, self._steps = t, self._steps + len(steps.h[rows])
        self._closed = False
        if steps.switches is None:
            self._switches = self._run.state.work.switches
        elif last := rows.indices(len(steps.h))[1]:
            self._switches = int(steps.switches[last - 1])
        if (bar := self._bar) is not None:
            # Sums of increments would overshoot the total by rounding.
            bar.n = min(abs(t - self._run.t0), bar.total or math.inf)
            bar.update(0)

    def close(self, ending: str = "") -> None:
        """Leave the bar as it stands, and print the account with its first line."""
        if self._bar is not None:
            self._bar.close()
        if self._run.options.verbose:
            print(
                "\n".join(
                    [ending or f"HBVM reached t = {self._t:.6g}.", *self._account()]
                )
            )
        self._closed = True

    def abandon(self) -> None:
        """Close a run that its host has left without saying so."""
        if not self._closed:
            self.close(
                f"HBVM was stopped, as by an event, in the step to t = {self._t:.6g}."
            )

    def _account(self) -> list[str]:
        run = self._run
        model, (jacobians, _) = run.problem.model, run.counts
        lines = [self._route]
        if model.route != self._route:
            lines.append(f"Later, {model.route}")
        lines.append(
            f"Steps: {self._steps}. Evaluations: {run.problem.evaluations}. "
            f"Jacobians: {jacobians}. Switches: {self._switches}."
        )
        accuracy = [f"Accuracy held: {run.accuracy.goal}."]
        lapses = run.accuracy.until(run.t0, self._t)
        for start, end, reason in lapses[:_MOST_LAPSES]:
            accuracy.append(
                f"  Not from t = {start:.6g} to {end:.6g}, where {reason.value}."
            )
        if later := lapses[_MOST_LAPSES:]:
            accuracy.append(
                f"  Nor on {len(later)} more stretches, up to t = {later[-1].end:.6g}."
            )
        lines += [*accuracy, f"For speed: {self._advice()}."]
        return [textwrap.indent(line, "  ") for line in lines]

    def _advice(self) -> str:
        """Name the one option that would save most."""
        run = self._run
        options, model = run.options, run.problem.model
        source, span = run.problem.jacobian, abs(self._t - run.t0)
        if run.short_steps is not None:
            return "no option, but a function that needs no short steps"
        if options.jit is False:
            return '`jit="auto"` compiles what it can'
        if run.counts[0] and source.n > _MANY_UNKNOWNS and not source.needs_python:
            return (
                "`jac_sparsity` saves dense Jacobians, if most of their entries are 0"
            )
        if span > 0.8 * self._steps * run.max_step:
            return "a larger `max_step` saves steps, since it limits most of them"
        if model.every_step and (model.traced.has_only_effects or model.exact):
            return "`jit=True` drops side effects, and so need not confirm every step"
        if options.conserve:
            return "`conserve=False` solves only to the tolerance"
        if options.fixed_step:
            return "a larger `fixed_step` saves steps"
        return "a larger `rtol` saves steps"


def _bar(length: float) -> Any:
    from tqdm.auto import tqdm

    if 0 < length < math.inf:
        form = "{l_bar}{bar}| [{elapsed}<{remaining}]"
        return tqdm(desc="HBVM", total=length, bar_format=form)
    return tqdm(desc="HBVM", bar_format="{desc}: time advanced by {n:.6g} [{elapsed}]")
