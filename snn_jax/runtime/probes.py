"""The one loop over many examples: a batch at a time, across all devices, and resumable."""

import zlib
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snn_jax.data import Split, evaluation_batches
from snn_jax.runtime import devices, progress
from snn_jax.runtime.checkpoints import Checkpoint, Checkpoints
from snn_jax.runtime.compiling import compile_on_call


class Measured(NamedTuple):
    """Two trees of arrays, such as one array per layer. From a probe, each is [batch, ...]."""

    each: Any = None  # kept for every example
    mean: Any = None  # averaged over the examples


class Probe:
    """A function from (parameters, x, keys, given) to `Measured`, compiled for all devices.

    `x` is a batch of raw examples, `keys` has a random key for each, and `given` is whatever else
    is known of each, such as its label.
    """

    def __init__(self, measure: Callable[..., Measured], examples_per_device: int) -> None:
        def on_device(parameters: Any, x: Array, keys: Array, given: Any, is_real: Array) -> tuple:
            def total(values: Array) -> Array:
                mask = is_real.reshape(-1, *[1] * (values.ndim - 1))
                return values.astype(jnp.float32).sum(0, where=mask)

            each, to_average = measure(parameters, x, jax.random.wrap_key_data(keys), given)
            each = lax.all_gather(each, devices.AXIS, tiled=True)
            return each, lax.psum(jax.tree.map(total, to_average), devices.AXIS)

        self.measure = measure
        self.batch_size = examples_per_device * jax.device_count()
        self.apply = compile_on_call(jax.pmap(on_device, devices.AXIS))


def by_layer(
    probe: Probe,
    parameters: Any,
    examples: Split | np.ndarray,
    *,
    seed: int = 0,
    given: Any = None,
    keep: Callable[[Any], Any] = lambda each: each,
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Measured:
    """Apply `probe` to every example once. The sums stay on the devices until the end.

    Args:
        probe: What to measure.
        parameters: The ANN's weights, or an SNN.
        examples: A split, or raw examples [N, H, W, C].
        seed: With an example's values, decides its random key.
        given: A tree of arrays [N, ...], of which the probe gets each batch's rows.
        keep: Picks the part of `each` that is wanted.
        title: Of a progress bar; None shows none.
        checkpoints: Where progress is saved, and resumed from.

    Returns:
        `each` as arrays [N, ...], and `mean` in float64.
    """
    split = examples if isinstance(examples, Split) else Split.of_arrays(examples)
    checkpoints = checkpoints or Checkpoints()
    done, each, sums = 0, None, None
    saved = checkpoints.latest()
    if saved and "examples" in saved.notes:
        with suppress(KeyError):  # An earlier format measured less, so its pass starts again.
            each, sums = _restore(saved, probe, parameters, split, given, keep)
            done = saved.notes["examples"]
    if done < len(split):
        parameters = devices.share(parameters)
        totals = None if sums is None else devices.replicate(sums)
        hosts = {"host": jax.process_index(), "hosts": jax.process_count()}
        with (
            closing(evaluation_batches(split, probe.batch_size, start=done, **hosts)) as batches,
            progress.bar(title, len(split), "image", done) as bar,
        ):
            for x, _, rows in batches:
                batch = x, example_keys(x, seed), _take(given, rows), rows >= 0
                new_each, new_sums = probe.apply(parameters, *devices.shard(batch))
                totals = new_sums if totals is None else _add(totals, new_sums)
                each = _fill(each, devices.view(keep(new_each)), done, len(split))
                count = min(probe.batch_size, len(split) - done)
                done += count
                bar.update(count)
                if checkpoints.due() or done == len(split):
                    sums = devices.unreplicate(totals)
                    checkpoints.save({"each": each, "sums": sums}, {"examples": done})
    return Measured(each, jax.tree.map(lambda total: total.astype(float) / len(split), sums))


def example_keys(x: np.ndarray, seed: int) -> np.ndarray:
    """Key data, uint32 [N, 2], from the values: an example gets the same spikes in any company."""
    return np.array([(seed, zlib.crc32(_as_bytes(example))) for example in x], np.uint32)


def _as_bytes(example: np.ndarray) -> bytes:
    """Real values that are 8-bit pixels over 255 count as those pixels."""
    if example.dtype != np.uint8:
        pixels = np.rint(255 * np.nan_to_num(example).clip(0, 1)).astype(np.uint8)
        if np.array_equal(pixels / np.float32(255), example):
            return pixels.tobytes()
    return example.tobytes()


@partial(jax.pmap, axis_name=devices.AXIS)
def _add(totals: Any, new: Any) -> Any:
    return jax.tree.map(jnp.add, totals, new)


def _take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


def _fill(whole: Any, batch: Any, first: int, count: int) -> Any:
    """Copy a batch's rows into arrays of `count` rows, which the first batch allocates."""
    if whole is None:
        whole = jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), batch)
    for into, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(batch), strict=True):
        into[first : first + len(rows)] = rows[: count - first]
    return whole


def _restore(
    saved: Checkpoint, probe: Probe, parameters: Any, split: Split, given: Any, keep: Callable
) -> tuple[Any, Any]:
    one_example = (
        split.read([0]),
        jax.random.split(jax.random.key(0), 1),
        _take(given, np.arange(1)),
    )
    like = jax.eval_shape(probe.measure, parameters, *one_example)
    each = jax.tree.map(np.array, saved.get("each", keep(like.each)))
    return each, saved.get("sums", like.mean)
