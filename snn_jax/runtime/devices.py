"""One device or many, on one host or several: `pmap` runs the same code on all of them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import jax_utils, serialization
from jax.experimental import multihost_utils

from snn_jax.core.training import AXIS as AXIS
from snn_jax.errors import InputError

Tree = TypeVar("Tree")


def join_hosts(coordinator: str, hosts: int | None, host: int | None) -> None:
    """Join a run on several hosts. With "auto", JAX asks the cluster (a TPU pod, Slurm)."""
    if coordinator == "auto":
        jax.distributed.initialize()
        return
    if hosts is None or host is None or not 0 <= host < hosts:
        raise InputError("--coordinator=ADDRESS:PORT needs --hosts=N, and --host from 0 to N-1.")
    jax.distributed.initialize(
        coordinator,
        hosts,
        host,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def memory_bytes() -> int:
    """The memory that JAX may use on one accelerator, or a TPU v5e's if it does not say."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 16 * 10**9)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_first_host() -> bool:
    return jax.process_index() == 0


def from_first_host(read: Callable[[], Any]) -> Any:
    """Call `read` on the first host alone, and give every host its result or its refusal.

    So the hosts need no common file system. The result is made of dicts, arrays and strings.
    """
    if jax.process_count() == 1:
        return read()
    packed = b""
    if is_first_host():
        try:
            packed = serialization.msgpack_serialize({"result": read()})
        except InputError as error:
            packed = serialization.msgpack_serialize({"refusal": str(error)})
    words = int(multihost_utils.broadcast_one_to_all(np.int32(len(packed) // 4 + 1)))
    # Padding starts with 0x01, so that it can be told from the message's own zeros.
    padded = np.frombuffer((packed + b"\1").ljust(4 * words, b"\0"), np.uint32)
    received = multihost_utils.broadcast_one_to_all(padded).tobytes().rstrip(b"\0")[:-1]
    message = serialization.msgpack_restore(received)
    if "refusal" in message:
        raise InputError(message["refusal"])
    return message["result"]


def check_batches(sizes: Mapping[str, int]) -> None:
    """Refuse, all at once, the fields whose batches the devices cannot share equally."""
    devices = jax.device_count()
    if uneven := {field: size for field, size in sizes.items() if size % devices}:
        found = " and ".join(f"{field} is {size}" for field, size in uneven.items())
        fix = " and ".join(f"{field}={size + -size % devices}" for field, size in uneven.items())
        raise InputError(
            f"{found}, which {devices} devices cannot share; "
            f"choose a multiple of {devices}, such as {fix}."
        )


def own_part(batch: np.ndarray) -> np.ndarray:
    """This host's rows of a batch that all hosts share."""
    return np.split(batch, jax.process_count())[jax.process_index()]


def shard(batch: Tree) -> Tree:
    """[rows, ...] to [this host's devices, rows / devices, ...]. A `pmap`'s result is left so."""

    def split(x: Any) -> Any:
        if isinstance(getattr(x, "sharding", None), jax.NamedSharding):
            return x
        return x.reshape(jax.local_device_count(), -1, *x.shape[1:])

    return jax.tree.map(split, batch)


def replicate(tree: Tree) -> Tree:
    return jax_utils.replicate(tree, axis_name=AXIS)


def share(tree: Tree) -> Tree:
    """`replicate` for arrays that no step will donate. A lone CPU device needs no copy of them."""
    if not on_cpu() or jax.device_count() > 1:
        return replicate(tree)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.local_devices(), (AXIS,)), jax.P(AXIS))
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[None], sharding), tree)


def own_copy(tree: Tree) -> Tree:
    """What `share` gave, in memory that a step can overwrite."""
    return jax.tree.map(lambda x: jax.device_put(x, x.sharding, may_alias=False), tree)


def view(tree: Tree) -> Tree:
    """The first device's arrays, on the host. On a CPU that is no copy: drop it before a step."""
    shards = jax.device_get(jax.tree.map(lambda x: x.addressable_data(0), tree))
    return jax.tree.map(lambda shard, x: shard.reshape(x.shape[1:]), shards, tree)


def first_copy(tree: Tree) -> Tree:
    """A copy of the first device's arrays that stays there, and outlives a step that donates."""
    return jax.tree.map(lambda x: jnp.copy(x.addressable_data(0).reshape(x.shape[1:])), tree)


def unreplicate(tree: Tree) -> Tree:
    """A copy in the host's memory, which stays valid when a step donates the original."""
    return jax.tree.map(np.array, view(tree)) if on_cpu() else view(tree)
