"""What the simulator and the operation counts ask of an encoder."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.encoders import at_step


class Encoder:
    """How an example becomes the first layer's input at each step.

    Any function `encode(key, x, t)` serves as one. Subclass this as a frozen dataclass to give an
    encoder fields, or to say more about its output.

    Attributes:
        constant: Whether its output is the same at every step. The first layer then runs once.
        spikes: Whether its output is spikes, which cost an addition at each synapse. Other values
            cost a multiply-accumulate.
        largest_input: Input beyond this in size is refused.

    Examples:
        >>> class Threshold(snn_jax.Encoder):
        ...     spikes = True
        ...
        ...     def __call__(self, key, x, t):
        ...         return (x > (t + 0.5) / 8).astype(jnp.float32)
        >>> own = snn_jax.Simulation(8, encoding=Threshold())
        >>> snn_jax.simulate(network, snn, own, images).logits.shape
        (4, 10)
    """

    constant = False
    spikes = False
    largest_input = math.inf

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        """Encode one step of one example.

        Args:
            key: A random key, new for each example and step.
            x: The example after `mean` and `std` have scaled it, [H, W, C].
            t: The step, from 0, as a traced integer.

        Returns:
            The input, [H, W, C]. Conversion works best if its mean over the steps is x.
        """
        raise NotImplementedError("it has no __call__(self, key, x, t)")

    # What follows is not public. The defaults serve any encoder, and `key` is the example's.

    takes_frames = False  # whether x is [F, H, W, C], and changes in time

    def mean(self, key: Array, x: Array, steps: int) -> Array:
        """The mean input over `steps` steps, for the rate gradient."""
        if self.constant:
            return at_step(self, key, x, jnp.array(0))
        total = lax.fori_loop(0, steps, lambda t, total: total + at_step(self, key, x, t), 0 * x)
        return total / steps

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        """The spikes of each input at step t, or their expectation."""
        return (at_step(self, key, x, t) != 0).astype(jnp.float32)

    def integer_scale(self, largest: float | None) -> float | None:
        """The factor that makes whole numbers of its output, if there is one.

        `largest` is the size that x can reach, if that is known.
        """
        return None


@dataclass(frozen=True)
class FromFunction(Encoder):
    """A plain function as an encoder. It may have an encoder's attributes too."""

    function: Callable[[Array, Array, Array], Array]

    def __post_init__(self) -> None:
        for name in "constant", "spikes", "largest_input":
            vars(self)[name] = getattr(self.function, name, getattr(Encoder, name))

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        return self.function(key, x, t)
