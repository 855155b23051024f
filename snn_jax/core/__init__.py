"""The whole of the paper's method, on JAX and optax alone. Read it in this order:

    surrogates   what stands in for a spike's slope: a function of (z, Δt)       Eq. 11 to 14
    neurons      the spike, and the LIF neuron: a state and one step             Eq. 1 to 3
    encoders     Poisson input: a function of (key, x, t)
    simulation   any `apply(weights, x, activate)`, unrolled over time           Eq. 4, Algorithm 2
    balancing    thresholds from the largest currents                            Algorithm 1
    training     the loss, and one step across all devices                       Algorithm 3

The paper is Rathi, Srinivasan, Panda and Roy, "Enabling Deep Spiking Neural Networks with Hybrid
Conversion and Spike Timing Dependent Backpropagation", ICLR 2020.
"""

from snn_jax.core.balancing import balance_thresholds
from snn_jax.core.encoders import poisson
from snn_jax.core.neurons import LIFState, lif_at_rest, lif_step, spike
from snn_jax.core.simulation import simulate
from snn_jax.core.surrogates import exponential, linear, stdb
from snn_jax.core.training import TrainState, train_step

__all__ = [
    "LIFState",
    "TrainState",
    "balance_thresholds",
    "exponential",
    "lif_at_rest",
    "lif_step",
    "linear",
    "poisson",
    "simulate",
    "spike",
    "stdb",
    "train_step",
]
