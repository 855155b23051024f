"""Input that changes in time: a recording's frames, in order."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.kinds import COUNT
from snn_jax.methods.encoders.base import Encoder


@dataclass(frozen=True)
class Frames(Encoder):
    """Each of the F frames of x, [F, H, W, C], lasts for an equal share of the T `steps`.

    Step t gets the mean of the frames over the span from t/T to (t + 1)/T of the recording. So
    where T is a multiple of F it gets frame ⌊t·F/T⌋, and the mean over all steps is always the mean
    frame. Past T, the last step repeats.
    """

    steps: int
    takes_frames = True

    def __post_init__(self) -> None:
        COUNT.check("steps", self.steps)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        frames = len(x)
        t = jnp.minimum(t, self.steps - 1)
        if self.steps % frames == 0:
            return x[t // (self.steps // frames)]
        # In units of 1/(T·F) of the recording, a step lasts F and a frame T.
        frame_starts = self.steps * jnp.arange(frames)
        starts = jnp.maximum(frame_starts, frames * t)
        ends = jnp.minimum(frame_starts + self.steps, frames * (t + 1))
        shares = jnp.maximum(ends - starts, 0) / frames
        return jnp.tensordot(shares, x, axes=1, precision="highest")

    def mean(self, key: Array, x: Array, steps: int) -> Array:
        return x.mean(0)

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        """Of counts x, each event is a spike, at every step that its frame lasts."""
        return self(key, x, t)
