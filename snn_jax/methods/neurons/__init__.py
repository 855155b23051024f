"""The neurons beyond the paper's. Each file is also an example of writing one."""

from snn_jax.methods.neurons.adaptive import Adaptive
from snn_jax.methods.neurons.adlif import AdLIF
from snn_jax.methods.neurons.recurrent import Recurrent
from snn_jax.methods.neurons.synaptic import Synaptic

__all__ = ["AdLIF", "Adaptive", "Recurrent", "Synaptic"]
