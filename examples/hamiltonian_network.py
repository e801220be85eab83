"""Learn a pendulum's Hamiltonian by training a network through the diffrax solver."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import options, save
from jax.example_libraries.optimizers import adam, exponential_decay

from hbvm_adapters.diffrax import HBVM

# The steps are short, so a small method is enough.
SOLVER = HBVM(k=4, s=2, iteration="fixed_point")


def pendulum(y):
    return y[1] ** 2 / 2 - jnp.cos(y[0])


def field(t, y, hamiltonian):
    slope = jax.grad(hamiltonian)(y)
    return jnp.array([slope[1], -slope[0]])


def flow(hamiltonian, y0, steps):
    term, saveat = diffrax.ODETerm(field), diffrax.SaveAt(steps=True)
    return diffrax.diffeqsolve(
        term,
        SOLVER,
        0,
        steps / 4,
        0.25,
        y0,
        hamiltonian,
        saveat=saveat,
        max_steps=steps,
    ).ys


args = options(__doc__)
epochs = 20 if args.short else 1500
data_key, network_key = jax.random.split(jax.random.key(0))
starts = jax.random.uniform(data_key, (64, 2), minval=-2.2, maxval=2.2)
observed = jax.vmap(lambda y0: flow(pendulum, y0, 3))(starts)

network = eqx.nn.MLP(2, "scalar", 24, 2, jnp.tanh, key=network_key)
weights, shape = eqx.partition(network, eqx.is_array)
begin, update, current = adam(exponential_decay(0.02, epochs, 0.05))


def loss(weights):
    predicted = jax.vmap(lambda y0: flow(eqx.combine(weights, shape), y0, 3))(starts)
    return jnp.mean((predicted - observed) ** 2)


def train(state, epoch):
    value, gradient = jax.value_and_grad(loss)(current(state))
    return update(epoch, gradient, state), value


state, losses = jax.lax.scan(train, begin(weights), jnp.arange(epochs))
learned = eqx.combine(current(state), shape)
print(f"Mean squared error: {losses[0]:.1e} at first, {losses[-1]:.1e} at last")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(losses)
left.set(xlabel="epoch", ylabel="mean squared error", title="Training on three steps")
for name, hamiltonian, style in [
    ("true", pendulum, "C0-"),
    ("learned", learned, "C1."),
]:
    for q in (0.7, 1.4, 2.1):
        orbit = np.array(flow(hamiltonian, jnp.array([q, 0.0]), 400))
        shown = orbit[:40] if name == "true" else orbit
        right.plot(*shown.T, style, ms=2, label=name if q == 0.7 else None)
right.set(xlabel="q", ylabel="p", title="400 steps stay on closed orbits")
right.legend(loc="upper right")
save(figure, args.out, "hamiltonian_network")
