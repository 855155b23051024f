"""A network together with the input that it takes."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Key, Shaped

from snn_jax import kinds
from snn_jax.data import Dataset, Preprocessing, Split
from snn_jax.data.evaluation_data import conform_images
from snn_jax.data.frames import conform_frames, holds_events
from snn_jax.data.scaling import MEAN, STD, check_scaling, standardise
from snn_jax.errors import InputError
from snn_jax.graph import editing, tracing
from snn_jax.graph.ann import plain_ann
from snn_jax.graph.checks import check_storable
from snn_jax.graph.graded import with_graded_neurons
from snn_jax.graph.nodes import Graph, SpikingLayer
from snn_jax.graph.running import Weights, shape_difference
from snn_jax.kinds import STEPS
from snn_jax.printing import brief

Examples = Shaped[Array | np.ndarray, "batch ..."]  # raw input: uint8 pixels, or float32 values
Keys = Key[Array, " batch"]  # one random key per example

_WEIGHT_MAKERS = "the first result of train_ann, network.init() or snn.weights"


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network, together with the input that it takes.

    Every function takes raw input, and the ANN and the SNN both see it as

        x = (p/255 − mean) / std        for 8-bit pixels p
        x = (v − mean) / std            for real values v

    Poisson input needs x in [−1, 1]. Of frames, which have a time axis after the batch's, the ANN
    sees the mean.

    Attributes:
        module: A Flax module that is called as `module(x, activate)`, or a run's stored graph.
        image_shape: One example's (H, W, C). Real values may also have one axis or two.
        mean: One value, or one per channel, or for a table one per feature.
        std: One value, or as many as `mean` may have.
        class_names: One per output. With them, data is matched to the outputs by name.
        batch_norm: The ANN trains with batch norm, and its layers gain the biases that this folds
            into.
        levels: The ANN's activation is QCFS of this many levels, and its weights include the
            thresholds.
        values: `pixels` for 8-bit levels, or `real` for floats that are taken as they are.
        time_bins: For input that changes in time, how many frames a recording of events is cut
            into, and how many take T steps. `image_shape` is then that of one frame.
        targets: `classes`, `values`, `classes_by_step` or `values_by_step`. None leaves it to y.
        target_mean: For values, one per output. The readout learns (y − mean) / std, and every
            function gives answers in the units of y.
        target_std: See `target_mean`.
        biases: The layers before neurons gain biases, which the paper's networks lack.
        frame_ms: How long a frame of events lasts, as `dataset.preprocessing` has it. None cuts
            each recording into `time_bins` equal shares.
        graded: Its layers of neurons are those of the graded neuron. Every function that takes a
            `Simulation` sets this itself, so it matters only to `layers`.
        graded_input: The input has such neurons too, as it does for `sigma_delta`.
        layers: Each layer of neurons, as a `SpikingLayer`.

    Examples:
        >>> module = snn_jax.models.VGG(classes=10, features=(8, "A"), hidden=(32,))
        >>> [layer.shape for layer in snn_jax.Network(module, (28, 28, 1)).layers]
        [(28, 28, 8), (32,)]
    """

    module: nn.Module | Graph
    image_shape: tuple[int, ...]
    mean: float | tuple[float, ...] = 0.5
    std: float | tuple[float, ...] = 0.5
    class_names: tuple[str, ...] | None = None
    batch_norm: bool = False
    levels: int | None = None
    values: str = "pixels"
    time_bins: int | None = None
    targets: str | None = None
    target_mean: tuple[float, ...] | None = None
    target_std: tuple[float, ...] | None = None
    biases: bool = False
    frame_ms: float | None = None
    graded: bool = dataclasses.field(default=False, kw_only=True)
    graded_input: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["image_shape"] = check_shape(self.image_shape, self.values)
        checked["mean"], checked["std"] = check_scaling(self.preprocessing, self.mean, self.std)
        checked["class_names"] = kinds.plain(self.class_names)
        checked["batch_norm"] = kinds.FLAG.check("model.batch_norm", self.batch_norm)
        for name, kind in ("target_mean", MEAN), ("target_std", STD):
            if checked[name] is not None:
                checked[name] = kind.check(name, checked[name])
        if self.levels is not None:
            checked["levels"] = STEPS.check("ann.levels", self.levels)
        if self.frame_ms is not None:
            checked["frame_ms"] = kinds.POSITIVE.check("data.frame_ms", self.frame_ms)
        if self.time_bins is not None:
            checked["time_bins"] = STEPS.check("data.time_bins", self.time_bins)
            if self.values != "real":
                raise InputError("Frames are real values; give values='real' beside time_bins.")

    def __repr__(self) -> str:
        name = self.module.name if isinstance(self.module, Graph) else type(self.module).__name__
        return (
            f"Network({name}, image_shape={self.image_shape}, values={self.values!r}, "
            f"mean={brief(self.mean)}, std={brief(self.std)})"
        )

    @cached_property
    def graph(self) -> Graph:
        """Traced at its first use. What no neuron could convert is refused then."""
        if isinstance(self.module, Graph):
            graph = self.module
        else:
            graph = tracing.trace(self.module, self.image_shape, self.input_shape)
        check_storable(graph)
        graph = editing.with_biases(graph) if self.batch_norm or self.biases else graph
        graph = editing.with_qcfs(graph, self.levels) if self.levels else graph
        return with_graded_neurons(graph, self.graded_input) if self.graded else graph

    def with_graded(self, graded: bool, graded_input: bool = False) -> "Network":
        """This network with its neurons where graded ones go, or where all others do.

        Args:
            graded: Which of the two.
            graded_input: Puts graded ones on the input too, as `sigma_delta` has them.

        Returns:
            Always the same object, so that nothing is compiled twice. It takes the same weights.

        Examples:
            >>> [layer.shape for layer in network.with_graded(True).layers]
            [(14, 14, 4), (32,)]
        """
        if (graded, graded_input) not in self._twins:
            twin = dataclasses.replace(self, graded=graded, graded_input=graded_input)
            vars(twin)["_twins"] = self._twins
            self._twins[graded, graded_input] = twin
        return self._twins[graded, graded_input]

    @cached_property
    def _twins(self) -> dict[tuple[bool, bool], "Network"]:
        return {(self.graded, self.graded_input): self}

    @cached_property
    def layers(self) -> tuple[SpikingLayer, ...]:
        nodes = (self.graph.nodes[i] for i in self.graph.neurons)
        return tuple(SpikingLayer(node.name, node.shape, node.options["dropout"]) for node in nodes)

    @property
    def classes(self) -> int:
        return math.prod(self.output_shape)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """(classes,), or for an imported network the shape of its readout."""
        return self.graph.nodes[self.graph.output].shape

    @property
    def input_shape(self) -> tuple[int, int, int]:
        """`image_shape` as (H, W, C), which is how every example is stored."""
        return as_map(self.image_shape)

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(
            *self.input_shape,
            values=self.values,
            time_bins=self.time_bins,
            frame_ms=self.frame_ms,
            targets=self.targets or "classes",
            target_mean=self.target_mean,
            target_std=self.target_std,
        )

    @property
    def largest_input(self) -> float | None:
        """The size that the scaled input can reach. Real values have no such limit."""
        if self.values == "real":
            return None
        mean = np.asarray(self.mean)
        return float(np.max(np.maximum(mean, 1 - mean) / np.asarray(self.std)))

    def init(self, seed: int = 0) -> Weights:
        """Draw random weights. A stored graph has no initialisers, so its kernels get He's.

        Args:
            seed: The same seed gives the same weights.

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
        if not (self.batch_norm or self.biases or self.levels):
            return weights
        zeros = {path: np.zeros(shape, np.float32) for path, shape in self.graph.weights.items()}
        return unflatten_dict(zeros | flatten_dict(weights))

    def answers(self, readout: Any) -> Any:
        """What a user gets of readouts [..., *output_shape]: an array, or a tuple of several."""
        outputs = self.graph.each_output(self.unscaled(readout))
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def unscaled(self, readout: Any) -> Any:
        """Readouts [..., outputs] in the units of the targets."""
        if self.target_mean is None and self.target_std is None:
            return readout
        mean, std = (np.array(x, np.float32, ndmin=readout.ndim) for x in self.target_scaling)
        return readout * std + mean

    @property
    def target_scaling(self) -> tuple[Any, Any]:
        return self.target_mean or 0.0, self.target_std or 1.0

    def apply(self, weights: Weights, x: Examples) -> Any:
        """Run the ANN. This works under `jax.jit`, `jax.grad` and `jax.jvp`.

        Args:
            weights: The ANN's weights, as `train_ann` or `import_network` gives them.
            x: Raw input, as `simulate` takes it.

        Returns:
            The logits, [batch, classes], or a tuple if the network has several outputs.

        Examples:
            >>> network.apply(weights, images).shape
            (4, 10)
        """
        self.check_weights(weights)
        scaled = self.scale(jnp.asarray(self.as_examples(x)))
        return self.answers(plain_ann(self.graph, weights, scaled).logits)

    def check_weights(self, weights: Any) -> None:
        if not hasattr(weights, "keys"):
            raise InputError(f"`weights` is a {type(weights).__name__}; give {_WEIGHT_MAKERS}.")
        wanted = self.graph.weights
        given = {path: np.shape(x) for path, x in flatten_dict(weights).items() if path in wanted}
        if change := shape_difference(given, wanted):
            raise InputError(f"The weights are another network's: {change}; give {_WEIGHT_MAKERS}.")

    def as_examples(self, x: Any) -> Any:
        """[N, H, W, C] of uint8 pixels or float32 values, from any form that `predict` takes.

        Input that changes in time becomes frames, [N, F, H, W, C].
        """
        if self._has_time_axis(x):
            return self.as_frames(x, may_be_one=True)
        dtype = self.preprocessing.dtype
        shape: tuple[int, ...] = getattr(x, "shape", ())
        has_dtype = getattr(x, "dtype", None) == dtype
        is_traced = isinstance(x, jax.core.Tracer)
        if shape[1:] == self.input_shape and shape[0] and has_dtype and self.values == "pixels":
            return x
        if is_traced and _long_axes(shape[1:]) == _long_axes(self.input_shape):
            x = x.reshape(len(x), *self.input_shape)
            if self.values == "real":
                return self.preprocessing.as_real(x)
            if has_dtype:
                return x
        if is_traced or isinstance(x, Split | Dataset):
            fix = " Gradients reach only a Network with values='real'." * (dtype == np.uint8)
            raise InputError(
                f"Give the images as an array of {dtype} "
                f"[N, {', '.join(map(str, self.image_shape))}], "
                f"such as split.read(range(N)).{fix * is_traced}"
            )
        return conform_images(x, self.preprocessing)

    def as_frames(self, x: Any, may_be_one: bool = False) -> Any:
        """float32 [N, F, H, W, C] of recordings, frames or sequences, with any F.

        If it `may_be_one`, an example with no time axis is a single frame.
        """
        if isinstance(x, Split | Dataset):
            raise InputError("Give the frames as an array, such as split.read(range(N)).")
        if may_be_one and self._is_one_frame(getattr(x, "shape", ())):
            x = x[:, None]
        if not isinstance(x, jax.core.Tracer):
            return conform_frames(x, self.preprocessing)
        if _long_axes(x.shape[2:]) != _long_axes(self.input_shape):
            frame = ", ".join(map(str, self.image_shape))
            raise InputError(f"Give the frames as an array [N, time, {frame}], not {x.shape}.")
        return x.reshape(*x.shape[:2], *self.input_shape).astype(jnp.float32)

    def _has_time_axis(self, x: Any) -> bool:
        """Without `time_bins`, only forms that no still input has."""
        shape: tuple[int, ...] = getattr(x, "shape", ())
        is_sequence = len(shape) == 3 and shape[1] > 1 and (1, shape[2], 1) == self.input_shape
        is_plainly_so = len(shape) == 5 or is_sequence or holds_events(x)
        return bool(self.time_bins) or (self.values == "real" and is_plainly_so)

    def _is_one_frame(self, shape: tuple[int, ...]) -> bool:
        height, width, channels = self.input_shape
        forms = [self.input_shape, (channels, height, width), self.image_shape]
        return shape[1:] in forms or list(shape[1:]) == (_long_axes(self.input_shape) or [1])

    def scale(self, x: Examples) -> Any:
        """What the ANN's first layer sees of `as_examples`, float32 [batch, H, W, C]."""
        if x.ndim == 5:
            x = x.mean(1, where=x == x)  # Padding is NaN, which equals nothing.
        return standardise(x, self.mean, self.std)

    def scale_frames(self, frames: Examples) -> Array:
        """What an SNN's first layer sees of frames [batch, F, H, W, C]. Padding becomes 0."""
        return jnp.nan_to_num(standardise(frames, self.mean, self.std))

    def dropout_masks(self, keys: Keys) -> list[Array]:
        """A mask for each layer, [batch, ...] and scaled to mean 1, from one key per example."""

        def draw(index: int, layer: SpikingLayer) -> Array:
            if layer.dropout == 0:
                return jnp.ones(())
            keep = 1 - layer.dropout
            own = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
            return jax.vmap(lambda key: jax.random.bernoulli(key, keep, layer.shape))(own) / keep

        return [draw(index, layer) for index, layer in enumerate(self.layers)]


def check_shape(shape: Any, values: str) -> tuple[int, ...]:
    """`shape`, if it can be that of one example of these `values`."""

    def accepts(shape: Any) -> bool:
        axes = (1, 2, 3) if values == "real" else (3,)
        return type(shape) is tuple and len(shape) in axes and all(map(kinds.COUNT.accepts, shape))

    description = "(height, width, channels), or with values='real' a shorter shape"
    return kinds.Kind(description, accepts).check("image_shape", shape)


def as_map(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """A table's row or a signal as a map of one channel.

    >>> as_map((4,)), as_map((100, 3)), as_map((28, 28, 1))
    ((1, 4, 1), (100, 3, 1), (28, 28, 1))
    """
    height, width, channels = (1, *shape, 1) if len(shape) == 1 else (*shape, 1)[:3]
    return height, width, channels


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def random_weights(graph: Graph, seed: int) -> Weights:
    """He's kernels, biases and log thresholds near 0, and anything else near 1."""
    random = np.random.default_rng(seed)

    def draw(path: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
        name = "bias" if path[0] == editing.LOG_THRESHOLDS else path[-1]
        spread = math.sqrt(2 / math.prod(shape[:-1])) if name == "kernel" else 0.01
        return np.asarray(random.normal(name not in ("kernel", "bias"), spread, shape), np.float32)

    return unflatten_dict({path: draw(path, shape) for path, shape in graph.weights.items()})
