"""Orbits, spins and quantum states: NumPy's vocabulary, and tight tolerances."""

# ruff: noqa: RUF005, RUF059

import cmath
import itertools

import numpy as np
import scipy.constants as const
from numpy.linalg import norm
from scipy import special
from scipy.interpolate import CubicSpline

from . import user_utils as ut
from .script_type import Script

SCRIPTS = {}
rng = np.random.default_rng(42)


def two_body_j2(t, state, mu=ut.MU_EARTH, perturbations=("J2",)):
    r = state[:3]
    v = state[3:]
    r_norm = norm(r)
    a = -mu * r / r_norm**3
    if "J2" in perturbations:
        z2 = (r[2] / r_norm) ** 2
        factors = np.array([5 * z2 - 1, 5 * z2 - 1, 5 * z2 - 3])
        a += 1.5 * ut.J2 * mu * ut.R_EARTH**2 / r_norm**5 * factors * r
    return np.hstack((v, a))


SCRIPTS["satellite"] = Script(
    two_body_j2,
    (0, 6 * 3600),
    [7000, 0, 0, 0, 5.0, 5.7],
    t_eval=np.arange(0, 6 * 3600, 60),
    options={"rtol": 1e-9, "atol": 1e-9},
)


def cr3bp(t, Y, mu):
    x, y, z, xd, yd, zd = Y
    r1 = np.sqrt((x + mu) ** 2 + y**2 + z**2)
    r2 = np.sqrt((x - 1 + mu) ** 2 + y**2 + z**2)
    Ydot = np.empty(6)
    Ydot[:3] = Y[3:]
    Ydot[3] = 2 * yd + x - (1 - mu) * (x + mu) / r1**3 - mu * (x - 1 + mu) / r2**3
    Ydot[4] = -2 * xd + y - (1 - mu) * y / r1**3 - mu * y / r2**3
    Ydot[5] = -(1 - mu) * z / r1**3 - mu * z / r2**3
    return Ydot


SCRIPTS["earth_moon"] = Script(
    cr3bp,
    (0, 20),
    [0.5, 0.85, 0.02, 0, 0, 0],
    (0.01215,),
    options={"rtol": 1e-10, "atol": 1e-12},
)


def three_body(t, y, masses):
    N = len(masses)
    pos = y[: 2 * N].reshape((N, 2))
    acc = np.zeros((N, 2))
    for i in range(N):
        for j in range(N):
            if i == j:
                continue
            d = pos[j] - pos[i]
            acc[i] += masses[j] * d / np.linalg.norm(d) ** 3
    return np.concatenate((y[2 * N :], acc.flatten()))


SCRIPTS["figure_eight"] = Script(
    three_body,
    (0, 12),
    [0.97, -0.2431, -0.97, 0.2431, 0, 0]
    + [0.4662, 0.4324, 0.4662, 0.4324, -0.9324, -0.8648],
    ([1.0, 1.0, 1.0],),
    np.linspace(0, 12, 600),
    {"rtol": 1e-7, "atol": 1e-9},
)

star_mass = rng.uniform(0.05, 0.15, 10)


def cluster(t, w):
    x, v = np.split(w, 2)
    x = x.reshape(-1, 3)
    dx = x[np.newaxis, :, :] - x[:, np.newaxis, :]
    inv_r3 = (np.sum(dx**2, axis=-1) + 0.2**2) ** -1.5
    np.fill_diagonal(inv_r3, 0)
    return np.r_[v, np.einsum("ij,ijk,j->ik", inv_r3, dx, star_mass).ravel()]


SCRIPTS["star_cluster"] = Script(
    cluster,
    (0, 10),
    np.r_[rng.normal(0, 0.7, 30), rng.normal(0, 0.3, 30)],
    t_eval=np.linspace(0, 10, 200),
    options={"rtol": 1e-6},
)


def lennard_jones(t, y):
    q, p = y.reshape(2, -1, 2)
    force = np.zeros(q.shape)
    for i, j in itertools.combinations(range(len(q)), 2):
        rij = q[i] - q[j]
        r2 = rij @ rij
        if r2 < 2.5**2:
            f = 24 * (2 / r2**7 - 1 / r2**4) * rij
            force[i, :] += f
            force[j, :] -= f
    return np.array([p, force]).reshape(-1)


SCRIPTS["argon_with_cutoff"] = Script(
    lennard_jones,
    (0, 5),
    [0, 0, 1.15, 0, 2.3, 0.1, 0.55, 1, 1.7, 1.05, 2.85, 1.1, *rng.normal(0, 0.3, 12)],
    options={"rtol": 1e-6, "atol": 1e-8},
)


def B_mirror(r):
    x, y, z = r
    B0, L = 1e-3, 0.5
    return B0 * np.array([-x * z / L**2, -y * z / L**2, 1 + (z / L) ** 2])


def lorentz_force(t, Y, q, m):
    E = [0, 0, 0]
    a = q / m * (E + np.cross(Y[3:], B_mirror(Y[:3])))
    return [*Y[3:], *a]


SCRIPTS["magnetic_mirror"] = Script(
    lorentz_force,
    (0, 1.5e-6),
    [0.01, 0, 0, 0, 2e6, 1.5e6],
    (-const.e, const.m_e),
    np.linspace(0, 1.5e-6, 2000),
    {"rtol": 1e-6},
)


def llg(t, m, H, alpha):
    m = m / np.sqrt(m.dot(m))
    H_eff = H + np.array([0, 0, 0.4 * m[2]])
    mxH = np.cross(m, H_eff)
    return -(mxH + alpha * np.cross(m, mxH)) / (1 + alpha**2)


SCRIPTS["landau_lifshitz"] = Script(
    llg, (0, 80), [1, 0, -0.5], (np.array([0, 0.1, 1]), 0.05), np.linspace(0, 80, 800)
)


def henon_heiles(_, u):
    x, y, px, py = u.tolist()
    return [px, py, -x - 2 * x * y, -y - (x * x - y * y)]


SCRIPTS["poincare_section"] = Script(
    henon_heiles,
    (0, 300),
    [0, 0.1, 0.45, 0.05],
    options={"rtol": 1e-8, "atol": 1e-10, "events": lambda t, u: u[0]},
)


def make_duffing(delta, gamma, omega):
    def rhs(t, u):
        x, v = u
        return np.asarray([v, x - pow(x, 3) - delta * v + gamma * np.cos(omega * t)])

    return rhs


SCRIPTS["duffing"] = Script(
    make_duffing(0.3, 0.37, 1.2), (0, 150), [1, 0], t_eval=np.linspace(0, 150, 3000)
)

sx = np.array([[0, 1], [1, 0]], dtype=complex)
sz = np.array([[1, 0], [0, -1]], dtype=complex)
sm = np.array([[0, 0], [1, 0]])


def H(t):
    return 0.5 * 0.4 * t * sz + 0.25 * sx


SCRIPTS["landau_zener"] = Script(
    lambda t, psi: -1j * H(t) @ psi,
    (-20, 20),
    np.array([1, 0], dtype=complex),
    t_eval=np.linspace(-20, 20, 800),
    options={"rtol": 1e-6, "atol": 1e-8},
)


def rabi(t, c, Omega, Delta):
    envelope = Omega * np.exp(-((t - 10) ** 2) / 18)
    phase = cmath.exp(1j * Delta * t)
    return [
        -0.5j * envelope * phase * c[1],
        -0.5j * envelope * phase.conjugate() * c[0],
    ]


SCRIPTS["gaussian_pulse"] = Script(
    rabi, (0, 20), [1 + 0j, 0j], (2.0, 0.3), np.linspace(0, 20, 400)
)


def lindblad(t, rho_vec, H0, jumps):
    rho = rho_vec.reshape(2, 2)
    drho = -1j * (np.dot(H0, rho) - np.dot(rho, H0))
    for L in jumps:
        Ld = L.conj().T
        drho += L @ rho @ Ld - 0.5 * (Ld @ L @ rho + rho @ Ld @ L)
    return drho.flatten()


SCRIPTS["lindblad"] = Script(
    lindblad,
    (0, 25),
    np.diag([1, 0]).astype(complex).flatten(),
    (sx + 0.2 * sz, [np.sqrt(0.15) * sm, np.sqrt(0.02) * sz]),
    np.linspace(0, 25, 250),
)


def kerr_cavity(t, y, detuning, kappa, drive):
    a = complex(y[0], y[1])
    da = (1j * (detuning + abs(a) ** 2) - kappa / 2) * a + drive
    return [da.real, da.imag]


SCRIPTS["kerr_cavity"] = Script(kerr_cavity, (0, 40), [0, 0], (-2.0, 0.5, 1.1))

natural = rng.normal(0, 0.5, 30)


def kuramoto(t, theta, K):
    z = np.mean(np.exp(1j * theta))
    return natural + K * np.abs(z) * np.sin(np.angle(z) - theta)


SCRIPTS["kuramoto"] = Script(
    kuramoto, (0, 40), rng.uniform(0, 2 * np.pi, 30), (1.5,), np.linspace(0, 40, 400)
)


def lane_emden(xi, y, n):
    theta, dtheta = y
    if xi == 0:
        return [0, -1 / 3]
    return [dtheta, -2 / xi * dtheta - np.power(max(theta, 0.0), n)]


def surface(xi, y, n):
    return y[0]


surface.terminal = True

SCRIPTS["lane_emden"] = Script(
    lane_emden, (0, 10), [1, 0], (1.5,), options={"events": surface, "rtol": 1e-8}
)

cosmo = {"Om": 0.31, "Or": 9e-5, "OL": 0.69, "H0": 0.0693}


def friedmann(t, a, Om, Or, OL, H0):
    return H0 * a * np.sqrt(Or * a**-4 + Om * a**-3 + OL)


SCRIPTS["friedmann"] = Script(
    lambda t, a: friedmann(t, a, **cosmo),
    (0.01, 30),
    [0.007],
    t_eval=np.geomspace(0.011, 29, 200),
)


def freeze_out(x, W, lam):
    Y_eq = 0.145 * np.sqrt(2 / np.pi) * x**2 * special.kn(2, x)
    return lam / x**2 * (Y_eq**2 * np.exp(-W) - np.exp(W))


SCRIPTS["relic_density"] = Script(
    freeze_out, (1, 200), [-1.67], (1e8,), options={"rtol": 1e-6}, method="Radau"
)

r_table = np.linspace(0.1, 30, 120)
potential = CubicSpline(r_table, -1 / np.sqrt(r_table**2 + 1) + 0.1 * np.log(r_table))


def galactic_orbit(t, w, Lz):
    R, vR, _ = w
    return [vR, Lz**2 / R**3 - potential(R, 1), Lz / R**2]


SCRIPTS["tabulated_potential"] = Script(
    galactic_orbit, (0, 300), [5, 0.1, 0], (2.0,), options={"rtol": 1e-7}
)


def lyapunov(t, u):
    x, y, z = u[:3]
    J = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]], dtype=np.float64)
    Phi = np.reshape(u[3:], (3, 3))
    f = [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]
    return np.append(f, np.matmul(J, Phi))


SCRIPTS["variational_equations"] = Script(
    lyapunov, (0, 5), np.append([1, 1, 20], np.eye(3)), options={"rtol": 1e-6}
)


def schwarzschild(tau, X, M=1):
    _, r, _, ut_, ur, uphi = X
    f = 1 - 2 * M / r
    Gamma = np.zeros((3, 3, 3))
    Gamma[0, 0, 1] = Gamma[0, 1, 0] = M / (r**2 * f)
    Gamma[1, 0, 0] = M * f / r**2
    Gamma[1, 1, 1] = -M / (r**2 * f)
    Gamma[1][2][2] = -r * f
    Gamma[2, 1, 2] = Gamma[2, 2, 1] = 1 / r
    u = [ut_, ur, uphi]
    return u + list(-np.einsum("abc,b,c", Gamma, u, u))


SCRIPTS["geodesic"] = Script(
    schwarzschild,
    (0, 2500),
    [0, 25, 0, 1.0574, 0, 0.0068],
    t_eval=np.linspace(0, 2500, 2000),
    options={"rtol": 1e-9, "atol": 1e-9},
)
