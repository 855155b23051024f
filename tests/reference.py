"""The method one step at a time, differentiated by JAX: no blocks, bits or hand-written gradients.

Of the package it uses only a network's module and its random draws.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from snn_jax.models import AvgPool, Conv, Dense, MaxPool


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
    """u, o, the time of the last spike and the sum of the spikes."""
    zeros = jnp.zeros_like(potential)
    return potential, zeros, zeros - 1000, zeros


def neuron(
    state,
    t,
    current,
    threshold,
    leak,
    surrogate,
    gate=False,
    cut=False,
    reset="subtract",
    signed=False,
):
    potential, spike, last, net = state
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
    spike -= signed & (potential < 0) & (net > 0)
    return (potential, spike, last, net + lax.stop_gradient(spike)), spike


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

    # On an integer grid, currents and potentials are whole numbers, and so is 8-bit input.
    whole = snn.weights.get("integer_thresholds")
    levels = thresholds if whole is None else whole[:-1]

    def encode(t):
        if simulation.encoding == "direct":
            return pixels if whole is None else jnp.round(127 * pixels) / 127
        keys = jax.vmap(jax.random.fold_in, (0, None))(input_keys, t)
        noise = jax.vmap(lambda key: jax.random.uniform(key, network.image_shape))(keys)
        gain = simulation.input_gain
        return jnp.sign(pixels) * (noise < gain * jnp.abs(pixels)) / gain

    def step(carry, t):
        before, counts, readout, totals = carry
        after, totals = [], dict(totals)
        # Where a neuron's state is its charge, a window's last leak and reset belong to it.
        keeps_charge = simulation.reset == "zero" or simulation.neuron == "signed"
        cut = (t > 0) & (t % window == 0) & keeps_charge

        def activate(current, dropout=0.0):
            i = len(after)
            current = current * (t >= simulation.settling * i // len(before))
            if whole is not None:
                current = jnp.round(current * levels[i] / thresholds[i])
            how = rule.surrogate, rule.gate, cut, simulation.reset, simulation.neuron == "signed"
            state, spike = neuron(before[i], t, current, levels[i], leaks[i], *how)
            after.append(state)
            return spike * thresholds[i] * masks[i]

        def counting_pools(call, args, kwargs, context):
            if not isinstance(context.module, MaxPool) or context.method_name != "__call__":
                return plain_layers(call, args, kwargs, context)
            earlier = totals[context.module.path]
            totals[context.module.path] = now = earlier + args[0]
            return nn.max_pool(now, (2, 2), (2, 2)) - nn.max_pool(earlier, (2, 2), (2, 2))

        with nn.intercept_methods(counting_pools):
            current = network.module.apply({"params": snn.weights}, encode(t), activate)
        readout += current * (t >= simulation.settling)
        spikes = [jnp.where(state[1] < 0, state[1] + 2, state[1]) for state in after]  # −1 counts 1
        counts = [count + spike for count, spike in zip(counts, spikes, strict=True)]
        logits = jnp.exp(snn.log_scale) * readout / steps
        spikes = jnp.concatenate([count.reshape(len(images), -1) for count in counts], 1).mean(1)
        rate = jax.nn.relu(spikes - rule.spike_budget).mean() / steps
        loss = -(targets * jax.nn.log_softmax(logits)).sum(1).mean() + rule.spike_penalty * rate
        ends = ((t + 1) % window == 0) | (t + 1 == steps)
        carry = jax.tree.map(
            lambda x: jnp.where(ends, lax.stop_gradient(x), x), (after, counts, readout, totals)
        )
        return carry, (loss * ends, readout, after)

    zeros = [jnp.zeros((len(images), *layer.shape)) for layer in network.layers]
    starts = [simulation.initial_potential * level for level in levels]
    starts = starts if whole is None else map(jnp.round, starts)
    states = [at_rest(zero + start) for zero, start in zip(zeros, starts, strict=True)]
    totals = {}

    def note_pools(call, args, kwargs, context):
        if isinstance(context.module, MaxPool) and context.method_name == "__call__":
            totals[context.module.path] = jnp.zeros(args[0].shape)
        return plain_layers(call, args, kwargs, context)

    with nn.intercept_methods(note_pools):
        network.module.apply({"params": snn.weights}, pixels, lambda x, dropout=0.0: x)
    carry = states, zeros, jnp.zeros_like(targets), totals
    # Unrolled loops would compile for minutes; these networks are too small for the scan to hurt.
    (_, counts, _, _), (losses, readouts, states) = lax.scan(step, carry, jnp.arange(steps))
    return losses.sum(), (counts, readouts, states)
