"""Recover a delay and two rates from noisy data, by gradient descent."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import options, save
from jax.example_libraries.optimizers import adam, exponential_decay

from hbvm_adapters.diffrax import solve_dde

NAMES = ["delay", "synthesis", "decay"]
TRUTH, GUESS = jnp.array([3.0, 2.0, 0.5]), jnp.array([2.3, 1.4, 0.7])
TS = jnp.linspace(0, 25, 101)


def repressor(t, y, z, rates):
    return rates[0] / (1 + z[0] ** 4) - rates[1] * y


def model(parameters):
    delay, rates = parameters[:1], parameters[1:]
    options = {"rtol": 1e-5, "iteration": "fixed_point", "max_steps": 128}
    return solve_dde(repressor, (0, 25), 0.2, delay, rates, TS, **options).ys


args = options(__doc__)
epochs = 150 if args.short else 300
data = model(TRUTH) + 0.08 * np.random.default_rng(0).normal(size=len(TS))
begin, update, current = adam(exponential_decay(0.05, epochs, 0.1))


def descend(state, epoch):
    # In logarithms, the parameters stay positive.
    gradient = jax.grad(lambda x: jnp.mean((model(jnp.exp(x)) - data) ** 2))(
        current(state)
    )
    return update(epoch, gradient, state), jnp.exp(current(state))


_, path = jax.lax.scan(descend, begin(jnp.log(GUESS)), jnp.arange(epochs))
for name, found, true in zip(NAMES, path[-1], TRUTH, strict=True):
    print(f"{name:<10} {found:.3f} (true {true:.3f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(TS, data, "k.", ms=4, label="data")
left.plot(TS, model(GUESS), ":", label="first guess")
left.plot(TS, model(path[-1]), label="fit")
left.set(xlabel="t", ylabel="y", title="A gene that represses itself after a delay")
left.legend()
right.plot(path, label=NAMES)
right.hlines(
    np.array(TRUTH), 0, epochs, colors="k", linestyles=":", lw=0.8, label="true values"
)
right.set(xlabel="iteration", ylabel="value", title="Gradient descent")
right.legend()
save(figure, args.out, "fit_delay")
