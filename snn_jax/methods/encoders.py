"""The encoders: how an example becomes the first layer's input at each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from snn_jax.catalogue import Catalogue
from snn_jax.core.encoders import at_step, poisson
from snn_jax.kinds import AT_LEAST_ONE, COUNT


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


@dataclass(frozen=True)
class Poisson(Encoder):
    """sign(x)·[uniform() < g·|x|] / g, for x in [−1, 1]. The paper has the gain g = 1.

    A gain above 1 sends more and smaller spikes, so it lowers the noise, but clips x at ±1/g.
    The gradient in x passes straight through the draw.
    """

    gain: float = 1.0
    spikes = True
    largest_input = 1.0

    def __post_init__(self) -> None:
        AT_LEAST_ONE.check("snn.input_gain", self.gain)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        spikes = lax.stop_gradient(poisson(key, self.gain * x, t)) / self.gain
        return spikes + (x - lax.stop_gradient(x))

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        return jnp.minimum(self.gain * jnp.abs(x), 1.0)

    def mean(self, key: Array, x: Array, steps: int) -> Array:
        clipped = jnp.clip(x, -1 / self.gain, 1 / self.gain)
        return lax.stop_gradient(clipped) + (x - lax.stop_gradient(x))

    def integer_scale(self, largest: float | None) -> float:
        return float(self.gain)


def poisson_mean(key: PRNGKeyArray, x: Float[Array, "*shape"], steps: int) -> Array:
    """The mean of `steps` steps of spikes, as a Gaussian: x + N(0, |x|·(1 − |x|) / steps)."""
    variance = jnp.maximum(jnp.abs(x) - x**2, 0.0) / steps
    return x + jnp.sqrt(variance) * jax.random.normal(key, x.shape)


@dataclass(frozen=True)
class Direct(Encoder):
    """The first layer multiplies real numbers, once, and its neurons do the encoding."""

    constant = True

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        return x

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        """It sends no spikes, so `Evaluation` reports what Poisson input would send."""
        return jnp.minimum(jnp.abs(x), 1.0)

    def integer_scale(self, largest: float | None) -> float | None:
        """The input then has 8 bits."""
        return largest and 127 / largest


@dataclass(frozen=True)
class Latency(Encoder):
    """Each input fires at most once, and the sooner the larger it is:

        sign(x)·[t = round((1 − |x|)·steps)]

    Its mean is not x, so the converted network is only a start for fine-tuning. The gradient in x
    passes straight through to the step of the spike.
    """

    steps: int
    spikes = True
    largest_input = 1.0

    def __post_init__(self) -> None:
        COUNT.check("steps", self.steps)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        spike_time = jnp.round((1 - jnp.minimum(jnp.abs(x), 1)) * self.steps)
        fires = (t == spike_time) & (t < self.steps)
        return fires * (jnp.sign(x) + (x - lax.stop_gradient(x)))

    def integer_scale(self, largest: float | None) -> float:
        return 1.0


@dataclass(frozen=True)
class Frames(Encoder):
    """F `frames` take T `steps`, each an equal share. Unless F is given, it is that of x.

    x is [frames, H, W, C]. Step t gets its mean over the span from t·F/T to (t + 1)·F/T. So where T
    is a multiple of F it gets frame ⌊t·F/T⌋, and the mean over all steps is always the mean frame.
    Past the end, the last step repeats.
    """

    steps: int
    frames: int | None = None
    takes_frames = True

    def __post_init__(self) -> None:
        COUNT.check("steps", self.steps)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        frames = self.frames or len(x)
        t = jnp.minimum(t, math.ceil(len(x) * self.steps / frames) - 1)
        if self.steps % frames == 0:
            return x[t // (self.steps // frames)]
        # In units of 1/T of a frame, a step lasts F.
        frame_starts = self.steps * jnp.arange(len(x))
        starts = jnp.maximum(frame_starts, frames * t)
        ends = jnp.minimum(frame_starts + self.steps, frames * (t + 1))
        shares = jnp.maximum(ends - starts, 0) / frames
        return jnp.tensordot(shares, x, axes=1, precision="highest")

    def mean(self, key: Array, x: Array, steps: int) -> Array:
        return x.mean(0)

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        """Of counts x, each event is a spike, at every step that its frame lasts."""
        return self(key, x, t)


ENCODERS = Catalogue(
    "snn.encoding",
    {"poisson": Poisson, "direct": Direct, "latency": Latency, "frames": Frames},
    is_value=callable,
    own="a function encode(key, x, t)",
    base=Encoder,
)
