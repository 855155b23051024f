"""A network together with the images that it takes."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float, Key, UInt8

from snn_jax import conflicts, fields
from snn_jax.graph import editing, tracing
from snn_jax.graph.checks import check_convertible
from snn_jax.graph.nodes import Graph, Neurons
from snn_jax.graph.running import Weights
from snn_jax.kinds import plain

Images = UInt8[Array | np.ndarray, "batch height width channels"]
Keys = Key[Array, " batch"]  # one random key per image


@dataclass(frozen=True, eq=False)
class Network:
    """A network, together with the images that it takes.

    The ANN and the SNN both see pixels p as

        x = (p/255 − mean) / std

    Poisson input needs x in [−1, 1].

    Attributes:
        module: A Flax module that is called as `module(x, activate)`, or a run's stored graph.
        image_shape: (H, W, C).
        mean: One value, or one per channel.
        std: One value, or one per channel.
        class_names: One per output. With them, data is matched to the outputs by name.
        batch_norm: The ANN trains with batch norm, and its layers gain the biases that this folds
            into.
        levels: The ANN's activation is a staircase of this many levels, and its weights include the
            thresholds.
        layers: Each layer of neurons, as a `Neurons`.

    Examples:
        >>> module = snn_jax.models.VGG(classes=10, features=(8, "A"), hidden=(32,))
        >>> [layer.shape for layer in snn_jax.Network(module, (28, 28, 1)).layers]
        [(28, 28, 8), (32,)]
    """

    module: nn.Module | Graph
    image_shape: tuple[int, int, int]
    mean: float | tuple[float, ...] = fields.DEFAULTS["data.mean"]
    std: float | tuple[float, ...] = fields.DEFAULTS["data.std"]
    class_names: tuple[str, ...] | None = None
    batch_norm: bool = fields.DEFAULTS["model.batch_norm"]
    levels: int | None = fields.DEFAULTS["ann.levels"]

    def __post_init__(self) -> None:
        shape = fields.IMAGE_SHAPE.check("image_shape", self.image_shape)
        scaling = fields.check("data", mean=self.mean, std=self.std)
        conflicts.check_channels(shape[2], **scaling)
        vars(self).update(fields.check("ann", levels=self.levels))
        vars(self).update(fields.check("model", batch_norm=self.batch_norm))
        vars(self).update(scaling, image_shape=shape, class_names=plain(self.class_names))

    @cached_property
    def graph(self) -> Graph:
        """Traced at its first use. What no input could convert is refused then."""
        stored = self.module
        graph = stored if isinstance(stored, Graph) else tracing.trace(stored, self.image_shape)
        check_convertible(graph, "direct")
        graph = editing.with_biases(graph) if self.batch_norm else graph
        return editing.with_staircases(graph, self.levels) if self.levels else graph

    @cached_property
    def layers(self) -> tuple[Neurons, ...]:
        nodes = (self.graph.nodes[i] for i in self.graph.neurons)
        return tuple(Neurons(node.name, node.shape, node.options["dropout"]) for node in nodes)

    @property
    def classes(self) -> int:
        return self.graph.nodes[self.graph.output].shape[0]

    def init(self, seed: int = 0) -> Weights:
        """Draw random weights. A stored graph has no initialisers, so its kernels get He's.

        Args:
            seed: Decides the draw.

        Returns:
            Nested dicts of arrays, by layer.

        Examples:
            >>> network.init(seed=1)["Conv_0"]["kernel"].shape
            (3, 3, 1, 4)
        """
        if isinstance(self.module, Graph):
            return random_weights(self.graph, seed)
        draw = partial(tracing.initialise, self.module, self.image_shape)
        weights = jax.jit(draw)(jax.random.key(seed))
        if not (self.batch_norm or self.levels):
            return weights
        zeros = {path: np.zeros(shape, np.float32) for path, shape in self.graph.weights.items()}
        return unflatten_dict(zeros | flatten_dict(weights))

    def scale(self, images: Images) -> Float[Array, "batch height width channels"]:
        mean, std = (jnp.array(value, ndmin=images.ndim) for value in (self.mean, self.std))
        return (images.astype(jnp.float32) / 255 - mean) / std

    def dropout_masks(self, keys: Keys) -> list[Array]:
        """A mask for each layer, [batch, ...] and scaled to mean 1, from one key per image."""

        def draw(index: int, layer: Neurons) -> Array:
            if layer.dropout == 0:
                return jnp.ones(())
            keep = 1 - layer.dropout
            own = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
            return jax.vmap(lambda key: jax.random.bernoulli(key, keep, layer.shape))(own) / keep

        return [draw(index, layer) for index, layer in enumerate(self.layers)]


def random_weights(graph: Graph, seed: int) -> Weights:
    """He's kernels, biases and log thresholds near 0, and anything else near 1."""
    random = np.random.default_rng(seed)

    def draw(path: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
        name = "bias" if path[0] == editing.LOG_THRESHOLDS else path[-1]
        spread = math.sqrt(2 / math.prod(shape[:-1])) if name == "kernel" else 0.01
        return np.asarray(random.normal(name not in ("kernel", "bias"), spread, shape), np.float32)

    return unflatten_dict({path: draw(path, shape) for path, shape in graph.weights.items()})
