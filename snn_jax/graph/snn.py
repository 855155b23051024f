"""A spiking network's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snn_jax.graph.running import Weights
from snn_jax.kinds import POSITIVE, SHARE, tuple_like
from snn_jax.printing import brief

# Among the weights, beside the ANN's own:
INTEGERS = "integer_thresholds"  # if they lie on an integer grid
NEURON_PARAMETERS = "neuron_parameters"  # if the neuron has any

THRESHOLDS = tuple_like("(2.5, 0.8), with a number above 0 for each layer", POSITIVE.accepts)


class SNN(NamedTuple):
    """The parameters of a spiking network.

    Thresholds are in the ANN's units, and a spike reaches the next layer weighted by its own
    layer's threshold. So for the paper's thresholds v, which reports show,

        θ[l] = v[1]·…·v[l]

    On a chain of layers this gives the paper's spikes. Across a shortcut it keeps the two paths in
    the ANN's proportion.

    Attributes:
        weights: Nested dicts of arrays, as the ANN has them. A neuron's own parameters are among
            them, under `neuron_parameters` and the layer's number.
        thresholds: θ of each layer, one value or one per channel.
        leaks: λ of each layer, one value or one per channel.
        log_scale: log s, where the loss sees s·U[t]/T. 0 is the ANN's own scale.
    """

    weights: Weights
    thresholds: tuple[Array, ...]
    leaks: tuple[Array, ...]
    log_scale: Float[Array, ""]

    def __repr__(self) -> str:
        size = sum(np.size(x) for x in jax.tree.leaves(self.weights))
        return (
            f"SNN(weights=<{size:,} values>, thresholds={brief(self.thresholds)}, "
            f"leaks={brief(self.leaks)}, log_scale={brief(self.log_scale)})"
        )

    @property
    def integer_thresholds(self) -> Array | None:
        """With `weight_bits`: each layer's threshold in steps of its grid, and then the readout's
        steps per unit of current."""
        found = self.weights.get(INTEGERS)
        return None if found is None else lax.stop_gradient(jnp.asarray(found))

    @classmethod
    def from_paper_thresholds(cls, weights: Weights, v: ArrayLike, leak: float = 1.0) -> "SNN":
        """Make an SNN from thresholds in the paper's units: θ[l] = v[1]·…·v[l].

        Args:
            weights: The ANN's weights, as `train_ann` or `import_network` gives them.
            v: One threshold per layer, as `balance_thresholds` finds them.
            leak: The share λ of its membrane potential that every neuron keeps in a step.

        Returns:
            The SNN.

        Examples:
            >>> made = snn_jax.SNN.from_paper_thresholds({}, [2.0, 0.25, 3.0])
            >>> [float(theta) for theta in made.thresholds]
            [2.0, 0.5, 1.5]
        """
        theta = np.cumprod(THRESHOLDS.check("v", v))
        leaks = (jnp.float32(SHARE.check("snn.leak", leak)),) * len(theta)
        return cls(weights, tuple(map(jnp.float32, theta)), leaks, jnp.zeros(()))


def paper_thresholds(thresholds: Sequence[Array]) -> np.ndarray:
    """v[l] = θ[l] / θ[l−1], for spikes of weight 1. Channels' thresholds are averaged."""
    theta = np.array([np.asarray(threshold, np.float64).mean() for threshold in thresholds])
    return theta / np.concatenate([[1.0], theta[:-1]])
