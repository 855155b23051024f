"""The neurons that come with the package. Each file is also an example of writing one."""

from snn_jax.catalogue import Catalogue
from snn_jax.methods.neurons.adaptive import Adaptive
from snn_jax.methods.neurons.base import Neuron
from snn_jax.methods.neurons.binary import Binary
from snn_jax.methods.neurons.graded import Graded
from snn_jax.methods.neurons.recurrent import Recurrent
from snn_jax.methods.neurons.signed import Signed
from snn_jax.methods.neurons.synaptic import Synaptic

__all__ = ["Adaptive", "Recurrent", "Synaptic"]

NEURONS = Catalogue(
    "snn.neuron",
    {
        "binary": Binary,
        "signed": Signed,
        "graded": Graded,
        "adaptive": Adaptive,
        "synaptic": Synaptic,
        "recurrent": Recurrent,
    },
    is_value=lambda value: isinstance(value, Neuron),
    own="an instance of your own snn_jax.Neuron",
    base=Neuron,
)
