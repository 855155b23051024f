"""CIFAR-10 at a size that a CPU can afford, with Poisson input at T=16.

    python -m experiments.main --config=configs/cifar10_small.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip")
    config.model.update(name="vgg", features=(32, "A", 64, 64, "A", 128, "A"), hidden=(256,))
    config.model.update(dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=15, optimizer="adamw", learning_rate=2e-3, weight_decay=0.05)
    config.snn.update(timesteps=16, input_gain=1.5, initial_potential=0.2)
    config.finetune.update(epochs=0.75, learning_rate=5e-4, gate=True, distillation=0.5)
    return config
