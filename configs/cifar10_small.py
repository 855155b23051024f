"""CIFAR-10 at a size that a CPU can afford, with Poisson input at T=16.

    python -m experiments.main --config=configs/cifar10_small.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.update(name="vgg", features=(32, "A", 64, 64, "A", 128, "A"), hidden=(256,))
    config.model.update(dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=7, batch_size=128, optimizer="muon")
    config.ann.update(learning_rate=6e-3, weight_decay=0.1)
    config.snn.timesteps = 16
    config.finetune.update(epochs=0.4, batch_size=32, learning_rate=3e-4, gate=True)
    return config
