"""A small VGG in two time steps, on the Fashion-MNIST images that ship with the package.

    python -m experiments.main --config=configs/quickstart.py

docs/results.md has its accuracy.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="fashion_mnist_sample", augmentation="none", mean=0.0, std=1.0)
    config.model.update(name="vgg", features=(16, "A", 32, "A"), hidden=(128,), dense_dropout=0.3)
    config.ann.update(epochs=16, optimizer="adamw", learning_rate=4e-3, weight_decay=0.05)
    config.snn.update(timesteps=2, encoding="direct", initial_potential=0.5)
    config.finetune.update(epochs=8, learning_rate=1e-3, gate=True, distillation=0.5)
    config.finetune.surrogate = "linear"  # two steps leave STDB too little timing to go by
    return config
