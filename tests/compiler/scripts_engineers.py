"""Plants and controllers: classes, matrices, saturation and sampled inputs."""

import bisect
import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la
from scipy import signal
from scipy.interpolate import interp1d, splev, splrep

from .script_type import Script
from .user_utils import saturate, skew

SCRIPTS = {}
rng = np.random.default_rng(3)

A = np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]])
B = np.array([[0], [1], [0], [-2]])
K = B.T @ la.solve_continuous_are(A, B, np.diag([5, 1, 20, 1]), np.eye(1))


def closed_loop(t, x):
    x = x.reshape(-1, 1)
    u = -K @ (x - np.array([[1], [0], [0], [0]]))
    return (A @ x + B @ u).squeeze()


SCRIPTS["lqr"] = Script(
    closed_loop, (0, 10), [0, 0, 0.1, 0], (), np.linspace(0, 10, 501)
)


class CartPole:
    def __init__(self, controller=None):
        self.M, self.m, self.length, self.g = 1.0, 0.2, 0.5, 9.81
        self.controller = controller

    def dynamics(self, t, state):
        _, v, th, w = state
        u = 0.0 if self.controller is None else self.controller(t, state)
        s, c = np.sin(th), np.cos(th)
        a = (u + self.m * s * (self.length * w**2 - self.g * c)) / (
            self.M + self.m * s**2
        )
        return np.array([v, a, w, (self.g * s - a * c) / self.length])


SCRIPTS["cart_pole"] = Script(
    CartPole(lambda t, x: np.clip((-K @ x).item(), -8, 8)).dynamics,
    (0, 8),
    [0, 0, 0.3, 0],
    t_eval=np.arange(0, 8, 0.02),
)


def riccati(t, p, A, B, Q, R):
    P = p.reshape(A.shape)
    return -(A.T @ P + P @ A - P @ B @ np.linalg.inv(R) @ B.T @ P + Q).flatten()


SCRIPTS["riccati"] = Script(
    riccati, [5, 0], np.zeros(16), (A, B, np.eye(4), np.array([[0.5]]))
)


def motor_pi(t, x, Kp, Ki, V_max=24):
    i, w, integral = x
    error = (100 if t >= 0.1 else 0) - w
    demand = Kp * error + Ki * integral
    V = saturate(demand, V_max)
    load = 0.05 if 1.0 < t < 1.5 else 0.0
    return [
        (V - 1.2 * i - 0.08 * w) / 0.02,
        (0.08 * i - 1e-4 * w - load) / 8e-4,
        error + 5 * (V - demand),
    ]


SCRIPTS["anti_windup"] = Script(
    motor_pi, (0, 2), [0, 0, 0], (0.4, 3.0), np.linspace(0, 2, 1000)
)


@dataclass(frozen=True)
class Arm:
    a: float = 3.3
    b: float = 0.6
    d: float = 0.9
    gains: np.ndarray = field(default_factory=lambda: np.diag([60.0, 30.0]))

    def mass_matrix(self, q):
        M = np.eye(2)
        M[0, 0] = self.a + 2 * self.b * np.cos(q[1])
        M[0, 1] = M[1, 0] = self.d + self.b * np.cos(q[1])
        M[1, 1] = self.d
        return M

    def coriolis(self, q, dq):
        h = self.b * np.sin(q[1])
        return np.array([[-h * dq[1], -h * (dq[0] + dq[1])], [h * dq[0], 0]])


def tracking(t, x, arm):
    q, dq = x[0:2], x[2:4]
    target = np.array([np.sin(t), 0.5 * np.cos(2 * t)])
    tau = arm.gains @ (target - q - 0.3 * dq)
    gravity = 9.81 * (0.6 * np.cos(q.sum()) + np.array([1.8 * np.cos(q[0]), 0]))
    ddq = np.linalg.solve(arm.mass_matrix(q), tau - arm.coriolis(q, dq) @ dq - gravity)
    return np.concatenate([dq, ddq], axis=0)


SCRIPTS["robot_arm"] = Script(
    tracking, (0, 10), np.zeros(4), (Arm(),), np.linspace(0, 10, 500)
)

inertia = np.array([[10, 0.5, 0], [0.5, 14, 0.2], [0, 0.2, 8]])


def attitude(t, x):
    q = x[:4] / la.norm(x[:4])
    w = x[4:]
    torque = -2 * q[:3] * math.copysign(1, q[3]) - 6 * w
    Omega = np.block([[-skew(w), w[:, None]], [-w[None, :], np.zeros((1, 1))]])
    w_dot = la.inv(inertia) @ (torque - skew(w) @ inertia @ w)
    return np.concatenate((0.5 * Omega @ q, w_dot))


SCRIPTS["quaternion"] = Script(
    attitude, (0, 60), [0.5, -0.3, 0.1, 0.806, 0.1, 0, -0.2], options={"rtol": 1e-6}
)


class Vehicle:
    def __init__(self, **params):
        self.params = params

    def __call__(self, t, x):
        return self.f(x, self.control(t, x))


class Unicycle(Vehicle):
    def f(self, x, u):
        return [u[0] * math.cos(x[2]), u[0] * math.sin(x[2]), u[1]]

    def control(self, t, x):
        goal = (4 * math.cos(0.2 * t), 3 * math.sin(0.2 * t))
        bearing = np.arctan2(goal[1] - x[1], goal[0] - x[0])
        error = (bearing - x[2] + np.pi) % (2 * np.pi) - np.pi
        speed = min(self.params["v_max"], math.dist(goal, x[:2]))
        return speed, self.params["k"] * error


SCRIPTS["unicycle"] = Script(
    Unicycle(v_max=1.5, k=2.0), (0, 40), [0, 0, 0], t_eval=np.arange(0, 40, 0.1)
)


def planar_quadrotor(t, s, m=0.5, J=0.004, arm=0.12):
    y, z, phi, vy, vz, p = s
    thrust = m * (9.81 + 6 * (2 - z) - 4 * vz)
    tilt = max(min(-(2 * (1 - y) - 2.5 * vy) / 9.81, 0.4), -0.4)
    moment = J * (120 * (tilt - phi) - 18 * p)
    rotors = np.clip([thrust / 2 - moment / arm, thrust / 2 + moment / arm], 0, 4.5)
    R = np.array([[np.cos(phi), -np.sin(phi)], [np.sin(phi), np.cos(phi)]])
    acc = R.dot([0, rotors.sum()]) / m - np.array([0, 9.81])
    return [vy, vz, p, acc[0], acc[1], arm * (rotors[1] - rotors[0]) / (2 * J)]


SCRIPTS["quadrotor"] = Script(
    planar_quadrotor, (0, 6), [-2, 0, 0, 0, 0, 0], t_eval=np.linspace(0, 6, 300)
)

dt = 0.5
throttle = np.repeat([20, 45, 45, 30, 60, 10], 10) + rng.normal(0, 1, 60)


def car(t, v):
    u = throttle[min(int(t / dt), len(throttle) - 1)]
    return (30 * u - 0.5 * 1.225 * 0.7 * v**2) / 900


SCRIPTS["sampled_input"] = Script(car, (0, 30), [0.0], t_eval=np.arange(0, 30, dt))

record_t = np.arange(0, 10.01, 0.05)
record_a = 3 * rng.normal(size=record_t.size) * record_t * np.exp(-record_t / 2)
stiffness = 400 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
floors = np.diag([2.0, 2.0, 1.5])


def building(t, z):
    x, v = np.split(z, [3])
    ground = np.interp(t, record_t, record_a, right=0)
    a = la.solve(floors, -stiffness @ x - 0.004 * stiffness @ v) - np.ones(3) * ground
    return np.hstack([v, a])


SCRIPTS["earthquake"] = Script(building, (0, 12), np.zeros(6), t_eval=record_t)


def road(x):
    return np.where((x > 5) & (x < 7), 0.04 * (1 - np.cos(np.pi * (x - 5))), 0.0)


def quarter_car(t, y, speed):
    zs, vs, zu, vu = y
    relative = vs - vu
    damper = (2200 if relative > 0 else 1100) * relative
    suspension = 18e3 * (zs - zu) + damper
    tyre = 180e3 * (zu - road(speed * t))
    return [vs, -suspension / 300, vu, (suspension - tyre) / 40]


SCRIPTS["speed_bump"] = Script(
    quarter_car, (0, 3), [0] * 4, (8.0,), np.linspace(0, 3, 600), {"max_step": 0.01}
)


def bouc_wen(t, y):
    x, v, z = y
    dz = v - 0.6 * np.abs(v) * np.abs(z) ** 0.5 * z - 0.4 * v * np.fabs(z) ** 1.5
    return [v, 1.2 * np.sin(0.9 * t) - 0.1 * v - 0.3 * x - 0.7 * z, dz]


SCRIPTS["hysteresis"] = Script(
    bouc_wen, (0, 40), [0, 0, 0], t_eval=np.linspace(0, 40, 2000)
)

soc_points = np.linspace(0, 1, 8)
ocv = interp1d(
    soc_points,
    [3.0, 3.5, 3.62, 3.7, 3.8, 3.92, 4.05, 4.2],
    kind="cubic",
    bounds_error=False,
    fill_value=(3.0, 4.2),
)
phase_ends, phase_watts = [600, 900, 2000], [8.0, 0.0, 12.0, 3.0]


def battery(t, y):
    soc, v_rc, T = y
    current = phase_watts[bisect.bisect(phase_ends, t)] / (ocv(soc) - v_rc)
    heat = current**2 * 0.03 + current * v_rc
    return [-current / 9000, current / 2000 - v_rc / 30, (heat - 0.08 * (T - 25)) / 45]


SCRIPTS["battery"] = Script(
    battery, (0, 3000), [0.95, 0, 25], t_eval=np.arange(0, 3000, 10)
)

weather = splrep(np.arange(0, 49, 3), 6 - 5 * np.cos(np.arange(0, 49, 3) * np.pi / 12))


def house(t, T):
    air, wall = T
    hour = (t / 3600) % 24
    setpoint = 16 if hour < 6 or hour >= 22 else 21
    heater = 4000 / (1 + math.exp(2 * (air - setpoint)))
    outside = splev(t / 3600, weather)
    through = 400 * (air - wall)
    return [(heater - through) / 1e6, (through - 180 * (wall - outside)) / 1.5e7]


SCRIPTS["thermostat"] = Script(
    house, (0, 48 * 3600), [17, 13], t_eval=np.arange(0, 48 * 3600, 600)
)


def rectifier(t, v):
    source = 10 * np.sin(2 * np.pi * 50 * t)
    diode = 1e-9 * np.expm1(np.minimum((source - v[0]) / 0.045, 40))
    return [(diode - v[0] / 1e3) / 1e-4]


SCRIPTS["rectifier"] = Script(
    rectifier, (0, 0.06), [0], options={"max_step": 1e-3}, method="Radau"
)

lowpass = signal.StateSpace(*signal.tf2ss(*signal.butter(3, 6, analog=True)))


def filtered(t, x, system, u):
    return system.A @ x + system.B[:, 0] * u(t)


SCRIPTS["filter_sweep"] = Script(
    filtered,
    (0, 15),
    np.zeros(3),
    (lowpass, lambda t: np.sin(0.4 * t**2)),
    np.linspace(0, 15, 1500),
)

admittance = 1j * np.array([[-3.0, 1.6, 1.3], [1.6, -2.7, 1.0], [1.3, 1.0, -2.4]])


def swing(t, x):
    delta, omega = x[:3], x[3:]
    Y = admittance * 0.2 if 1.0 <= t <= 1.15 else admittance
    E = np.array([1.05, 1.03, 1.02]) * np.exp(1j * delta)
    Pe = np.real(E * np.conj(Y @ E))
    return np.r_[omega, (np.array([0.8, -0.3, -0.5]) - Pe - 0.02 * omega) / 0.04]


SCRIPTS["power_swing"] = Script(
    swing, (0, 5), [0.26, 0.01, -0.05, 0, 0, 0], options={"max_step": 0.02}
)


def platoon(t, y, n):
    x, v = y[:n], y[n:]
    a = np.zeros(n)
    a[0] = np.cos(0.3 * t)
    for i in range(1, n):
        gap = x[i - 1] - x[i] - 5
        if gap > 45:
            wanted = 30
        elif gap < 5:
            wanted = 0
        else:
            wanted = 15 * (1 - math.cos(math.pi * (gap - 5) / 40))
        a[i] = min(max(1.5 * (wanted - v[i]) + 0.6 * (v[i - 1] - v[i]), -6), 2.5)
    return np.concatenate((v, a))


SCRIPTS["platoon"] = Script(
    platoon,
    (0, 60),
    np.r_[-np.cumsum(rng.uniform(20, 60, 16)), np.full(16, 15.0)],
    (16,),
    np.linspace(0, 60, 600),
)
