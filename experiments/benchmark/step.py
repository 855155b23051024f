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

import snn_jax
from experiments.benchmark.case import peak_gb
from snn_jax.cli.options import parse_config, terminal
from snn_jax.cli.parsers import Parser
from snn_jax.measure.activations import percentile_thresholds
from snn_jax.runs import build
from snn_jax.runtime import devices
from snn_jax.runtime.compiling import compile_step
from snn_jax.training import optimizers, steps


def untrained_snn(network: snn_jax.Network, images: np.ndarray, leak: float) -> snn_jax.SNN:
    weights = network.init()
    thresholds = percentile_thresholds(network, weights, images, 99.9, per_channel=False)
    leaks = (np.array(leak, np.float32),) * len(thresholds)
    return jax.device_put(snn_jax.SNN(weights, tuple(thresholds), leaks, np.float32(0)))  # type: ignore[arg-type]


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("--config")
    _, config = parse_config(parser, words)
    size = config.finetune.batch_size
    devices.check_batch(size, "finetune.batch_size")
    dataset = build.dataset(config)
    classes = len(dataset.class_names)
    network = build.network(config, dataset.preprocessing.shape, dataset.class_names, None)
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
    compiled = time.perf_counter()
    state, loss = jax.block_until_ready(step(state, batch))
    seconds, peak = time.perf_counter() - compiled, peak_gb()

    # After one step, Adam's first moment is a tenth of the gradient.
    moment = optax.tree.get(devices.unreplicate(state.optimizer), "mu").weights
    least = min(10 * float(np.linalg.norm(kernel)) for kernel in jax.tree.leaves(moment))
    print(
        f"step {seconds:.1f} s, compiling {compiled - start:.0f} s, peak {peak:.2f} GB, "
        f"loss {float(devices.unreplicate(loss)):.3f}, least gradient norm of a layer {least:.2g}"
    )


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
