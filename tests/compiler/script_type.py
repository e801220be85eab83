"""One call of `solve_ivp`, as a script makes it."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from scipy.integrate import solve_ivp


class Script(NamedTuple):
    """The arguments of the call. `options` holds tolerances, `max_step` and events."""

    fun: Callable
    t_span: Sequence[float]
    y0: Any
    args: tuple = ()
    t_eval: Any = None
    options: Mapping[str, Any] = MappingProxyType({})
    method: str = "RK45"

    def solve(self, **changes):
        """Make the call, with any of its keywords changed."""
        keywords = {"method": self.method, "t_eval": self.t_eval, **self.options}
        keywords |= {"args": self.args or None, **changes}
        return solve_ivp(self.fun, self.t_span, self.y0, **keywords)
