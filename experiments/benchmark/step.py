"""Take one fine-tuning step of a config on its own images, and report its time and memory.

python -m experiments.benchmark.step --config=FILE [--config.FIELD=VALUE ...]

It trains no ANN first: the weights are random, with thresholds from a percentile of their
activations. The cost of a step does not depend on the weights.
"""

import sys
import time
from collections.abc import Sequence

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

import snn_jax
from experiments.benchmark.case import peak_gb
from snn_jax.data import Dataset
from snn_jax.methods.percentiles import percentile_thresholds
from snn_jax.runs import build, datasets
from snn_jax.runs.cli.options import parse_config, terminal
from snn_jax.runs.cli.parsers import Parser
from snn_jax.runtime import devices
from snn_jax.runtime.compiling import compile_step
from snn_jax.stages.training import optimizers, steps


def untrained_snn(network: snn_jax.Network, images: np.ndarray, leak: float) -> snn_jax.SNN:
    weights = network.init()
    thresholds = percentile_thresholds(network, weights, images, 99.9, per_channel=False)
    leaks = (np.array(leak, np.float32),) * len(thresholds)
    return jax.device_put(snn_jax.SNN(weights, tuple(thresholds), leaks, np.float32(0)))  # type: ignore[arg-type]


def timed_steps(config: ConfigDict, dataset: Dataset, repeats: int = 1) -> dict[str, float]:
    """The seconds of the last of some steps, the peak memory, and the least gradient."""
    size = config.finetune.batch_size
    devices.check_batches({"finetune.batch_size": size})
    classes = len(dataset.class_names)
    network = build.network(config, dataset.preprocessing, dataset.class_names, None)
    images, labels = next(
        snn_jax.data.train_batches(
            dataset.train, size, seed=config.seed, augmentation=config.data.augmentation
        )
    )
    targets = (labels[:, None] == np.arange(classes)).astype(np.float32)
    keys = np.arange(2 * size, dtype=np.uint32).reshape(size, 2)
    batch = devices.shard(steps.Batch(images, targets, keys))

    optimizer = optimizers.for_snn(config.finetune.learning_rate, steps=1)
    snn = untrained_snn(network, images, config.snn.leak)
    state = devices.replicate(steps.TrainState(snn, optimizer.init(snn)))
    del snn
    step = steps.finetune_step(network, build.simulation(config), build.rule(config), optimizer)
    start = time.perf_counter()
    step = compile_step(step, state, batch)
    compile_seconds = time.perf_counter() - start
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        state, loss = jax.block_until_ready(step(state, batch))
        seconds.append(time.perf_counter() - start)
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    peak = on_device / 1e9 if on_device else peak_gb()

    # After one step, Adam's first moment is a tenth of the gradient.
    moment = optax.tree.get(devices.unreplicate(state.optimizer), "mu").weights
    return {
        "step_seconds": seconds[-1],
        # An accelerator compiles within its first step.
        "compile_seconds": compile_seconds + max(0, seconds[0] - seconds[-1]),
        "peak_gb": peak,
        "loss": float(devices.unreplicate(loss)),
        "least_gradient_norm": min(10 * float(np.linalg.norm(x)) for x in jax.tree.leaves(moment)),
    }


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("--config")
    _, config = parse_config(parser, words)
    print(
        "step {step_seconds:.1f} s, compiling {compile_seconds:.0f} s, peak {peak_gb:.2f} GB, "
        "loss {loss:.3f}, least gradient norm of a layer {least_gradient_norm:.2g}".format(
            **timed_steps(config, datasets.dataset(config))
        )
    )


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
