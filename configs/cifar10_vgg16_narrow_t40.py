"""The narrow VGG16 at T=40, where conversion alone falls short and STDB has something to win.

    python -m experiments.main --config=configs/cifar10_vgg16_narrow_t40.py

docs/paper.md measures the paper's three claims on this network.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16_narrow")
    config.ann.update(epochs=30, noise_steps=32)
    config.snn.timesteps = 40
    config.conversion.method = "percentile"
    config.finetune.update(epochs=0.25, batch_size=64, learning_rate=1e-4, distillation=0.5)
    return config
