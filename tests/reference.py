"""The method one step at a time, differentiated by JAX: no blocks, bits or hand-written gradients.

Of the package it uses only a network's module and its random draws.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from snn_jax.models import AvgPool, Conv, Dense


def assert_close(actual, expected, tolerance=1e-4):
    """Each array is within `tolerance` of its expected one, relative to the largest entry."""
    for got, want in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(got) == np.shape(want)
        np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max())


def convolve(x, kernel, stride=1):
    padding = [(len(kernel) // 2,) * 2] * 2
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )


def plain_layers(call, args, kwargs, context):
    """A Flax interceptor that swaps the package's arithmetic for XLA's."""
    module = context.module
    if context.method_name != "__call__":
        return call(*args, **kwargs)
    if isinstance(module, Conv):
        y = convolve(args[0], module.get_variable("params", "kernel"), module.stride)
        return y + module.get_variable("params", "bias", 0.0)
    if isinstance(module, Dense):
        y = args[0] @ module.get_variable("params", "kernel")
        return y + module.get_variable("params", "bias", 0.0)
    if isinstance(module, AvgPool):
        return nn.avg_pool(args[0], module.window, module.window)
    return call(*args, **kwargs)


def at_rest(potential):
    """u, o and the time of the last spike."""
    return potential, jnp.zeros_like(potential), jnp.full_like(potential, -1000)


def neuron(state, t, current, threshold, leak, surrogate, gate=False, cut=False, reset="subtract"):
    potential, spike, last = state
    carried = leak * potential - threshold * spike
    if reset == "zero":  # the jump at the threshold is as high as the threshold
        fired = lax.stop_gradient(spike)
        carried = leak * (potential * (1 - fired) - threshold * (spike - fired))
    potential = jnp.where(cut, lax.stop_gradient(carried), carried) + current
    fired = potential > threshold
    last = jnp.where(fired, t, last)
    z = potential / threshold - 1
    slope = jnp.where(gate & (potential >= 2 * threshold), 0.0, surrogate(z, t - last))
    spike = fired + lax.stop_gradient(slope) * (z - lax.stop_gradient(z))
    return (potential, spike, last), spike


def lif(currents, threshold, leak, surrogate, reset="subtract"):
    def step(state, inputs):
        return neuron(state, *inputs, threshold[None], leak, surrogate, reset=reset)

    state = at_rest(jnp.zeros(currents.shape[1:]))
    return lax.scan(step, state, (jnp.arange(len(currents)), currents))[1]


def simulate(network, snn, simulation, rule, images, targets, input_keys, masks):
    """Returns the mean loss, then each layer's spike counts, and the readout and the neurons'
    states after every step."""
    steps, pixels = simulation.timesteps, network.scale(images)
    window = rule.window or steps
    thresholds = snn.thresholds if rule.learn_thresholds else lax.stop_gradient(snn.thresholds)
    leaks = snn.leaks if rule.learn_leaks else lax.stop_gradient(snn.leaks)

    def encode(t):
        if simulation.encoding == "direct":
            return pixels
        keys = jax.vmap(jax.random.fold_in, (0, None))(input_keys, t)
        noise = jax.vmap(lambda key: jax.random.uniform(key, network.image_shape))(keys)
        return jnp.sign(pixels) * (noise < jnp.abs(pixels))

    def step(carry, t):
        before, counts, readout = carry
        after = []
        # A window's last leak and reset belong to it, so the next has no gradient through them.
        cut = (t > 0) & (t % window == 0)

        def activate(current, dropout=0.0):
            i = len(after)
            current = current * (t >= simulation.settling * i // len(before))
            how = rule.surrogate, rule.gate, cut, simulation.reset
            state, spike = neuron(before[i], t, current, thresholds[i], leaks[i], *how)
            after.append(state)
            return spike * thresholds[i] * masks[i]

        with nn.intercept_methods(plain_layers):
            current = network.module.apply({"params": snn.weights}, encode(t), activate)
        readout += current * (t >= simulation.settling)
        counts = [count + spike for count, (_, spike, _) in zip(counts, after, strict=True)]
        logits = jnp.exp(snn.log_scale) * readout / steps
        spikes = jnp.concatenate([count.reshape(len(images), -1) for count in counts], 1).mean(1)
        rate = jax.nn.relu(spikes - rule.spike_budget).mean() / steps
        loss = -(targets * jax.nn.log_softmax(logits)).sum(1).mean() + rule.spike_penalty * rate
        ends = ((t + 1) % window == 0) | (t + 1 == steps)
        carry = jax.tree.map(
            lambda x: jnp.where(ends, lax.stop_gradient(x), x), (after, counts, readout)
        )
        return carry, (loss * ends, readout, after)

    zeros = [jnp.zeros((len(images), *layer.shape)) for layer in network.layers]
    states = [
        at_rest(zero + simulation.initial_potential * threshold)
        for zero, threshold in zip(zeros, thresholds, strict=True)
    ]
    carry = states, zeros, jnp.zeros_like(targets)
    # Unrolled loops would compile for minutes; these networks are too small for the scan to hurt.
    (_, counts, _), (losses, readouts, states) = lax.scan(step, carry, jnp.arange(steps))
    return losses.sum(), (counts, readouts, states)
