"""HBVM as one of SciPy's solvers."""

from abc import ABCMeta
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import storage
from ...equations.function import VECTORIZED, Function
from ...equations.jacobian import JacobianSource
from ...equations.model import Model
from ...equations.ordinary import OrdinaryProblem
from ...options import check_choice, check_options
from .protocol import SteppedSolver

_Public: Any = storage.by_public_name(ABCMeta, "HBVM")


class HBVM(SteppedSolver, metaclass=_Public):
    """Hamiltonian Boundary Value Method, for `scipy.integrate.solve_ivp`.

    An implicit Runge-Kutta method of order ``2 * s`` [1]_. With default options it
    keeps energy and other invariants to round-off, between the steps as well as at
    them, handles stiff problems, and runs as machine code if `fun` allows.

    Parameters
    ----------
    fun : callable
        The right-hand side, ``fun(t, y)``.
    t0 : float
        Initial time.
    y0 : array_like, shape (n,)
        Initial state, real or complex.
    t_bound : float
        The time that integration does not pass. It may be infinite.
    max_step, first_step : float, optional
        The longest step, and the first one to try.
    rtol, atol : float or array_like, optional
        The error of each component within a step is kept below
        ``atol + rtol * abs(y)``.
    jac : array_like, sparse matrix or callable, optional
        The Jacobian, or a function ``jac(t, y)`` that returns it. By default it comes
        from finite differences, and only if the problem turns out to be stiff.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian can be nonzero. Large stiff problems need this or a sparse
        `jac`.
    vectorized : bool or "stages", optional
        With ``"stages"``, `fun` takes `t` of shape (m,) and `y` of shape (n, m), and
        returns shape (n, m). This speeds up a function that is not compiled. True means
        what it does in SciPy.
    k : int, optional
        Number of quadrature nodes, up to 256. By default there are enough to keep the
        quadrature error below round-off.
    s : int, optional
        Degree of the step polynomial, up to 64. The default is 16, or 8 with
        `fixed_step`. It follows `rtol` with `k` given, ``conserve=False`` or
        ``damping=True``. With `k` or `s` given, dense output is the step's own
        polynomial.
    quadrature : {"gauss", "lobatto"} or sequence of float, optional
        The nodes, in [0, 1]. Their rule must have order at least ``2 * s``.
    fixed_step : float, optional
        Step onto ``t0 + n * fixed_step``, with no error control.
    iteration : {"auto", "fixed_point", "newton", "blended"}, optional
        How each step's equation is solved. "auto" uses fixed-point iteration while
        that converges well, and Newton's method otherwise.
    conserve : bool, optional
        If True, solve to round-off, or with `k`, `s` or `fixed_step` keep the energy to
        round-off. If False, solve only to the tolerance, which is faster.
    damping : bool or "auto", optional
        Use the L-stable variant, of order ``2 * s - 1``. True solves only to the
        tolerance. "auto" damps stiff steps with no loss of accuracy, unless `k`, `s` or
        `fixed_step` is given.
    jit : bool or "auto", optional
        Whether to run the steps as machine code. "auto" iterates on a compiled model of
        `fun` if it can make one, and calls `fun` to confirm the steps. True does not
        call `fun` for the sake of its side effects, and raises a `TypeError` that says
        why if there is no model.
    progress : bool, optional
        Show a progress bar.
    verbose : bool, optional
        When the run ends, print how the function ran, the work done, the accuracy held,
        and what would make it faster.

    Attributes
    ----------
    nfev : int
        The number of states at which `fun` was evaluated, for any purpose. Evaluations
        of its model count too, unless `fun` itself confirms every step.
    njev, nlu : int
        The numbers of Jacobians and of LU factorizations. Newton's matrix counts as
        one, however it is split.

    References
    ----------
    .. [1] L. Brugnano, G. Frasca-Caccia, F. Iavernaro and V. Vespri, "A new framework
           for polynomial approximation to differential equations", Adv. Comput. Math.
           48, 76 (2022).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.integrate import solve_ivp
    >>> from hbvm_adapters import HBVM
    >>> def pendulum(t, y):
    ...     return [y[1], -np.sin(y[0])]
    >>> q, p = solve_ivp(pendulum, (0, 100), [2.0, 0.0], method=HBVM).y
    >>> bool(np.ptp(p**2 / 2 - np.cos(q)) < 1e-13)
    True
    """

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        max_step: float = np.inf,
        rtol: ArrayLike = 1e-3,
        atol: ArrayLike = 1e-6,
        jac: Any = None,
        jac_sparsity: Any = None,
        vectorized: bool | str = False,
        first_step: float | None = None,
        *,
        k: int | None = None,
        s: int | None = None,
        quadrature: str | Sequence[float] = "gauss",
        fixed_step: float | None = None,
        iteration: str = "auto",
        conserve: bool = True,
        damping: bool | str = "auto",
        jit: bool | str = "auto",
        progress: bool = False,
        verbose: bool = False,
        **extraneous: Any,
    ) -> None:
        vectorized = check_choice("vectorized", vectorized, VECTORIZED)
        super().__init__(fun, t0, y0, t_bound, vectorized)
        options = check_options(
            self.y,
            k=k,
            s=s,
            quadrature=quadrature,
            fixed_step=fixed_step,
            iteration=iteration,
            conserve=conserve,
            damping=damping,
            rtol=rtol,
            atol=atol,
            first_step=first_step,
            max_step=max_step,
            jit=jit,
            progress=progress,
            verbose=verbose,
            **extraneous,
        )
        function = Function(fun, self.y.dtype, vectorized)
        jacobian = JacobianSource(self.y, jac, jac_sparsity)
        if self.n:
            function.check(self.t, self.y)
        model = Model(function, options.jit if self.n else False, self.n)
        self._start(OrdinaryProblem(model, jacobian, options.atol), options)
