"""From a network, its parameters and the options, to a trial of the core.

This is the one place that says which methods wrap the paper's, and in what order.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array

from snn_jax.core.simulation import Layer, Trial, at_rest, scan
from snn_jax.fast.stored_bits import scan_on_bits
from snn_jax.graph.capacity import MAX_BLOCK
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import as_apply
from snn_jax.graph.snn import SNN
from snn_jax.methods.differential import with_differential_code
from snn_jax.methods.integer_weights import on_grid
from snn_jax.methods.leaky_readout import with_leaky_readout
from snn_jax.methods.max_pooling import with_max_pools
from snn_jax.methods.padding import with_ends
from snn_jax.methods.settling import with_settling
from snn_jax.methods.surrogates import Gated
from snn_jax.simulation.cells import cells_of, hold_fixed
from snn_jax.simulation.inputs import encode, ends_of, integer_scale, is_sequence, steps_for
from snn_jax.simulation.options import DEFAULT_RULE, Rule, Simulation


def trial_of(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    x: Examples,
    keys: Keys,
    rule: Rule = DEFAULT_RULE,
    dropout_masks: Sequence[Array] = (),
) -> Trial:
    """The trial of raw examples x. Each layer's dropout mask holds for all steps."""
    snn = hold_fixed(snn, rule)
    cells = cells_of(network, snn, simulation)
    spike_weights = list(map(jnp.asarray, snn.thresholds))
    for number, mask in enumerate(dropout_masks):
        spike_weights[number] *= mask
    layers = tuple(map(Layer, simulation.neurons(len(cells)), cells, spike_weights))
    shapes = [(len(x), *layer.shape) for layer in network.layers]
    is_on_grid = snn.integer_thresholds is not None
    precision = "float32" if is_on_grid else simulation.precision
    trial = Trial(
        apply=as_apply(network.graph, precision),
        weights=snn.weights,
        layers=layers,
        inputs=encode(network, simulation, x, keys),
        rest=at_rest(layers, shapes, (len(x), *network.output_shape)),
        timesteps=simulation.timesteps,
        logit_scale=jnp.exp(snn.log_scale) / simulation.timesteps,
        surrogate=rule.surrogate,
        unroll=partial(scan, block=MAX_BLOCK),
    )

    if rule.gate:
        trial = trial._replace(surrogate=Gated(rule.surrogate))
    if simulation.readout_leak < 1:
        trial = with_leaky_readout(trial, simulation.readout_leak)
    if simulation.settling > 0:
        trial = with_settling(trial, simulation.settling)
    if is_on_grid:
        trial = on_grid(trial, network, snn, integer_scale(network, simulation) or 1.0)
    if simulation.is_differential:
        trial = with_differential_code(trial, [cell.parameters["baseline"] for cell in cells])
    if is_sequence(x):
        trial = with_ends(trial, ends_of(network, simulation, x))
        trial = trial._replace(timesteps=steps_for(network, simulation, x.shape[1:]))
    if trial.timesteps > MAX_BLOCK:
        trial = trial._replace(unroll=scan_on_bits)
    if places := network.graph.pools_over_time(simulation.encoder.constant):
        trial = with_max_pools(trial, network.graph, places, precision)
    return trial
