"""Batches of a split, prefetched in the background and shared among hosts."""

import functools
import itertools
from collections.abc import Generator, Iterator

import numpy as np

from snn_jax.data.augmentation import DRAWS, check_augmentation, read_augmented
from snn_jax.data.parallel import DECODING_THREADS, map_ahead
from snn_jax.data.split import Split
from snn_jax.errors import InputError

_SHUFFLING, _AUGMENTING = 1, 2  # Independent random streams of one seed.
Pick = tuple[np.ndarray, np.ndarray, int]  # the examples, their draws, and the epoch


def train_batches(
    split: Split,
    batch_size: int,
    *,
    seed: int,
    augmentation: str,
    start: int = 0,
    host: int = 0,
    hosts: int = 1,
) -> Generator[tuple[np.ndarray, np.ndarray], None, None]:
    """Shuffled batches without end.

    An epoch is `max(1, len(split) // batch_size)` steps, shuffled anew. Batch k depends only on
    `seed` and k, so `start=k` resumes exactly, and the hosts' slices join to the one-host batch.

    Args:
        split: The labelled examples, such as `dataset.train`.
        batch_size: The examples in one batch, B, over all hosts together.
        seed: Decides the order and the augmentation.
        augmentation: A name that `data.augmentation` takes, such as `none` or `shift`.
        start: The number of the first batch.
        host: This host's number, from 0.
        hosts: How many hosts share each batch.

    Returns:
        A generator of this host's images, [B / hosts, H, W, C], and their labels, int32, or
        their `targets` if the split has those.

    Examples:
        >>> batches = snn_jax.data.train_batches(dataset.train, 16, seed=0, augmentation="none")
        >>> next(batches)[0].shape
        (16, 28, 28, 1)
    """
    check_augmentation(split, augmentation)
    labels = split.labels if split.targets is None else split.targets

    def load(pick: Pick) -> tuple[np.ndarray, np.ndarray]:
        indices, draws, epoch = pick
        return read_augmented(split, indices, draws, augmentation, epoch), labels[indices]

    chosen = picks(len(split), batch_size, seed, start, host, hosts)
    return map_ahead(load, chosen, _threads(_decodes(split) or augmentation == "imagenet"))


def picks(
    count: int, batch_size: int, seed: int, start: int, host: int, hosts: int
) -> Iterator[Pick]:
    """What decides this host's part of each training batch, from batch `start` on."""
    mine = _host_slice(batch_size, host, hosts)
    steps = max(1, count // batch_size)

    @functools.lru_cache(maxsize=1)
    def order(epoch: int) -> np.ndarray:
        shuffled = np.random.default_rng([seed, _SHUFFLING, epoch]).permutation(count)
        return np.resize(shuffled, (steps, batch_size))

    def pick(step: int) -> Pick:
        epoch, within = divmod(step, steps)
        draws = np.random.default_rng([seed, _AUGMENTING, step]).random((batch_size, DRAWS))
        return order(epoch)[within, mine], draws[mine], epoch

    return map(pick, itertools.count(start))


def evaluation_batches(
    split: Split, batch_size: int, *, start: int = 0, host: int = 0, hosts: int = 1
) -> Generator[tuple[np.ndarray, np.ndarray, np.ndarray], None, None]:
    """Every image once, in order. The last batch is filled up with black images of index -1.

    Args:
        split: The labelled examples, such as `dataset.train`.
        batch_size: The examples in one batch, B, over all hosts together.
        start: The position of the first image.
        host: This host's number, from 0.
        hosts: How many hosts share each batch.

    Returns:
        A generator of this host's images, [B / hosts, H, W, C], their labels, and their
        positions in the split.

    Examples:
        >>> _, _, positions = next(snn_jax.data.evaluation_batches(dataset.test, 4, start=98))
        >>> positions.tolist()
        [98, 99, -1, -1]
    """
    mine = _host_slice(batch_size, host, hosts)
    labels = split.labels

    def load(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        indices = np.arange(first, first + batch_size, dtype=np.int32)[mine]
        real = indices < len(split)
        indices[~real] = -1
        shape = len(indices), *split.example_shape
        images = np.zeros(shape, split.preprocessing.dtype)
        images[real] = split.read(indices[real])
        return images, np.where(real, labels[indices], 0), indices

    return map_ahead(load, range(start, len(split), batch_size), _threads(_decodes(split)))


def _host_slice(batch_size: int, host: int, hosts: int) -> slice:
    if batch_size < 1 or batch_size % hosts:
        raise InputError(
            f"A batch of {batch_size} cannot be shared by {hosts} host(s); "
            f"choose a positive multiple of {hosts}."
        )
    share = batch_size // hosts
    return slice(host * share, (host + 1) * share)


def _decodes(split: Split) -> bool:
    return split.cache is None and not split.preprocessing.time_bins


def _threads(decodes: bool) -> int:
    # Reading the cache is mostly Python, where more threads would only compete for the lock.
    return DECODING_THREADS if decodes else 1
