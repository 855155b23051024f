"""CIFAR-10 in one step: cifar10_t4.py's ANN, trained on while its QCFS shrinks to one level.

    python -m experiments.main --config=configs/cifar10_t4.py
    python -m experiments.main --config=configs/cifar10_t1.py

With one level the ANN is the SNN, so there is nothing to fine-tune. docs/results.md has its
accuracy and run time. On a GPU, try this schedule, which was not run:

    --config.ann.epochs=200 --config.ann.weight_decay=0.04 --config.data.augmentation=crop_flip
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_t4")
    config.ann.update(init="runs/cifar10_t4", levels=1, epochs=4)
    config.ann.update(learning_rate=7e-3, weight_decay=0.1)
    config.snn.timesteps = 1
    config.finetune.epochs = 0
    return config
