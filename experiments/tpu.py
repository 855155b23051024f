"""Compile the training steps of the paper's presets for a TPU v5e, on a machine that has none.

    make tpu
    make tpu PRESETS=cifar10_vgg16 LIBTPU_INIT_ARGS=   # with the compiler's own, larger tiles

It fails unless each step fits on as many TPUs as the preset's docstring names. Nothing is run.
"""

import os

# libtpu would otherwise ask a cloud's metadata server what it runs on, and JAX look for a TPU.
os.environ.update(TPU_SKIP_MDS_QUERY="1", JAX_PLATFORMS="cpu", TPU_LOG_DIR="disabled")
os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-1", TPU_WORKER_HOSTNAMES="localhost")
# The compiler unrolls each convolution over a tile as large as this limit allows. Its own 16 MiB
# take five times as long to compile, for a faster step in the same memory. At 4 MiB it aborts.
os.environ.setdefault("LIBTPU_INIT_ARGS", "--xla_tpu_scoped_vmem_limit_kib=5120")

import argparse
import re
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import optax
from jax.experimental import topologies
from ml_collections import ConfigDict

from snn_jax import SNN, Network, load_config
from snn_jax.data import Preprocessing
from snn_jax.methods import dense_as_conv
from snn_jax.runs import build
from snn_jax.runs.settings.presets import presets
from snn_jax.stages.training import optimizers, steps

PRESETS = (
    *(f"cifar10_{model}" for model in ("vgg5", "vgg9", "vgg16", "resnet8", "resnet20")),
    "cifar100_vgg11",
    "imagenet_resnet34",
    "imagenet_vgg16",
)
CLASSES = {"cifar10": 10, "cifar100": 100, "imagenet2012": 1000}
CIFAR_SIDE = 32
HOSTS = {1: (1, 1), 4: (2, 2), 8: (2, 4)}  # the layouts of TPUs that one host can have
MEMORY = 16e9  # bytes in one TPU
STEPS = 10_000  # the schedule's length is only a constant in the program


class Stage(NamedTuple):
    step: Any
    optimizer: optax.GradientTransformation
    parameters: Any
    batch_size: int


def ann(config: ConfigDict, network: Network) -> Stage:
    ann = config.ann
    optimizer = optimizers.for_ann(ann.optimizer, ann.learning_rate, ann.weight_decay, STEPS)
    trained = dense_as_conv.twin(network) if ann.dense_as_conv else network
    step = steps.ann_step(trained, config.precision, optimizer, ann.noise_steps)
    return Stage(step, optimizer, jax.eval_shape(trained.init), ann.batch_size)


def finetuning(config: ConfigDict, network: Network) -> Stage:
    optimizer = optimizers.for_snn(config.finetune.learning_rate, STEPS)
    step = steps.finetune_step(network, build.simulation(config), build.rule(config), optimizer)
    snn = SNN.from_paper_thresholds(jax.eval_shape(network.init), [1.0] * len(network.layers))
    return Stage(step, optimizer, snn, config.finetune.batch_size)


STAGES = {"ANN": ann, "fine-tuning": finetuning}


def promised_tpus(preset: str) -> int:
    """The number in its docstring's "It is sized for N TPU v5e"."""
    promise = re.search(r"sized\s+for\s+(\d+)\s+TPUs?\s+v5e", presets()[preset].read_text())
    if not promise or int(promise[1]) not in HOSTS:
        sys.exit(f'{preset} must say "It is sized for N TPU v5e", where N is one of {list(HOSTS)}.')
    return int(promise[1])


def absent_tpus(count: int) -> Sequence[Any]:
    rows, columns = HOSTS[count]
    return topologies.get_topology_desc(
        f"v5e:{rows}x{columns}",
        "tpu",
        chips_per_host_bounds=(rows, columns, 1),
        chip_config_name="default",
        num_slices=1,
    ).devices


def lower(
    make: Callable[[ConfigDict, Network], Stage], config: ConfigDict, tpus: Sequence[Any]
) -> jax.stages.Lowered:
    """The step that a run of `config` would take on `tpus`."""
    side, classes = config.data.image_size or CIFAR_SIDE, CLASSES[config.data.name]
    network = build.network(
        config, Preprocessing(side, side, 3), tuple(map(str, range(classes))), None
    )
    # The package asks JAX where it runs, and JAX knows only of the CPU.
    with mock.patch.multiple(
        jax,
        default_backend=lambda: "tpu",
        device_count=lambda: len(tpus),
        pmap=partial(jax.pmap, devices=tpus),
    ):
        step, optimizer, parameters, batch_size = make(config, network)
        state = steps.TrainState(parameters, jax.eval_shape(optimizer.init, parameters))
        rows = batch_size // len(tpus)
        batch = steps.Batch(
            np.empty((rows, *network.image_shape), np.uint8),
            np.empty((rows, classes), np.float32),
            np.empty((rows, 2), np.uint32),
        )
        return step.lower(
            *jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((len(tpus), *x.shape), x.dtype), (state, batch)
            )
        )


def bytes_needed(lowered: jax.stages.Lowered) -> float:
    """On each TPU. Infinite if the compiler itself finds too little memory."""
    try:
        memory: Any = lowered.compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print(str(error).splitlines()[0], file=sys.stderr)
        return float("inf")
    arrays = memory.argument_size_in_bytes + memory.output_size_in_bytes
    scratch = memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    return arrays - memory.alias_size_in_bytes + scratch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("presets", nargs="*", metavar="PRESET", help="by default, the paper's")
    chosen = parser.parse_args().presets or PRESETS
    if unknown := set(chosen) - set(PRESETS):
        parser.error(f"{', '.join(sorted(unknown))} is not among {', '.join(PRESETS)}")
    counts = {preset: promised_tpus(preset) for preset in chosen}
    too_large = []
    print("| preset | step | TPUs | GB per TPU | seconds | CPU seconds |\n" + "|---" * 6 + "|")
    for preset, count in counts.items():
        for name, make in STAGES.items():
            wall, cpu = time.perf_counter(), time.process_time()
            size = bytes_needed(lower(make, load_config(preset), absent_tpus(count)))
            times = f"{time.perf_counter() - wall:.0f} | {time.process_time() - cpu:.0f}"
            print(f"| `{preset}` | {name} | {count} | {size / 1e9:.2f} | {times} |", flush=True)
            if size > MEMORY:
                too_large.append(f"{preset} ({name})")
    if too_large:
        sys.exit(f"These steps need more than {MEMORY / 1e9:.0f} GB: {', '.join(too_large)}.")


if __name__ == "__main__":
    main()
