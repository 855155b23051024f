"""A neuron, an encoding and a loss as a user writes them: outside the package, by public names."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import snn_jax


@dataclasses.dataclass(frozen=True)
class Papers(snn_jax.Neuron):
    def init(self, cell, shape):
        return jnp.zeros(shape) + cell.leak * cell.initial_potential * cell.threshold

    def step(self, cell, state, current, fire):
        potential = state + current
        spikes = fire(potential / cell.threshold - 1)
        return cell.leak * potential - cell.threshold * spikes, spikes


@dataclasses.dataclass(frozen=True)
class Gained(Papers):
    """With a learned gain for each channel, drawn at random."""

    spread: float = 0.01

    def parameters(self, key, shape):
        return {"gain": 1 + self.spread * jax.random.normal(key, shape[-1:])}

    def step(self, cell, state, current, fire):
        return super().step(cell, state, cell.parameters["gain"] * current, fire)


@dataclasses.dataclass(frozen=True)
class Bursting(Papers):
    """Its spikes are 0, 1 or 2, from two calls of `fire`."""

    def step(self, cell, state, current, fire):
        potential = state + 2 * current
        spikes = fire(potential / cell.threshold - 1) + fire(potential / cell.threshold - 2)
        return potential - cell.threshold * spikes, spikes


def noisy(key, x, t):
    return x + 0.05 * jax.random.normal(key, x.shape)


def late_steps(output, targets):
    return optax.softmax_cross_entropy(output.logits_by_step[-2:].mean(0), targets)
