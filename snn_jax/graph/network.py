"""A Flax module together with the images that it takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt8

from snn_jax.errors import InputError
from snn_jax.models.layers import AvgPool, Conv, Dense, Forward

Weights = dict[str, Any]
Images = UInt8[Array, "batch height width channels"]


class Layer(NamedTuple):
    """One layer of neurons: one call of the module's activation."""

    name: str  # of the convolution or dense layer that last ran before it
    shape: tuple[int, ...]
    dropout: float


def relu(currents: Array, dropout: float = 0.0) -> Array:
    return jax.nn.relu(currents)


@dataclass(frozen=True, eq=False)
class Network:
    """`module(x, activate)` on images of `image_shape` (H, W, C).

    Pixels are scaled as (p/255 − mean) / std, with one value or one a channel, the same for the
    ANN and the SNN. Poisson input needs the result in [−1, 1].
    """

    module: nn.Module
    image_shape: tuple[int, int, int]
    mean: float | tuple[float, ...] = 0.5
    std: float | tuple[float, ...] = 0.5

    def init(self, seed: int = 0) -> Weights:
        """Random weights."""
        return jax.jit(self._init)(jax.random.key(seed))

    def scale(self, images: Images) -> Float[Array, "batch height width channels"]:
        mean, std = (jnp.array(value, ndmin=images.ndim) for value in (self.mean, self.std))
        return (images.astype(jnp.float32) / 255 - mean) / std

    def forward(self, weights: Weights) -> Forward:
        return lambda x, activate: self.module.apply({"params": weights}, x, activate)  # type: ignore[return-value]

    def dropout_masks(self, keys: PRNGKeyArray) -> list[Array]:
        """A mask for each layer, [batch, ...] and scaled to mean 1, from one key an image."""

        def draw(index: int, layer: Layer) -> Array:
            if layer.dropout == 0:
                return jnp.ones(())
            keep = 1 - layer.dropout
            own = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
            return jax.vmap(lambda key: jax.random.bernoulli(key, keep, layer.shape))(own) / keep

        return [draw(index, layer) for index, layer in enumerate(self.layers)]

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self._outline[0]

    @property
    def classes(self) -> int:
        return self._outline[1]

    @cached_property
    def size(self) -> int:
        """The number of weights."""
        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(self.init)))

    def _init(self, key: PRNGKeyArray) -> Weights:
        return dict(self.module.init(key, jnp.zeros((1, *self.image_shape)), relu)["params"])

    @cached_property
    def _outline(self) -> tuple[tuple[Layer, ...], int]:
        """The layers of neurons and the number of classes, from a trace that computes nothing."""
        layers: list[Layer] = []
        names = ["input"]

        def watch(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
            module = context.module
            if context.method_name != "__call__":
                return call(*args, **kwargs)
            if isinstance(module, Conv | Dense):
                names.append("/".join(module.path))
            if isinstance(module, AvgPool) and min(args[0].shape[1:3]) < min(module.window):
                height, width, _ = self.image_shape
                raise InputError(
                    f"{height}×{width} images are too small for this network: nothing is left to "
                    f"pool after {names[-1]}. Raise data.image_size, or use a network with fewer "
                    "pools."
                )
            return call(*args, **kwargs)

        def record(currents: Array, dropout: float = 0.0) -> Array:
            layers.append(Layer(names[-1], currents.shape[1:], dropout))
            return currents

        def trace() -> Array:
            x = jnp.zeros((1, *self.image_shape))
            return self.module.init_with_output(jax.random.key(0), x, record)[0]

        with nn.intercept_methods(watch):
            logits = jax.eval_shape(trace)
        return tuple(layers), logits.shape[-1]
