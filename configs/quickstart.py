"""A small VGG on the Fashion-MNIST images that ship with the package. Needs no network.

    python -m experiments.main --config=configs/quickstart.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="fashion_mnist_sample", augmentation="none", mean=0.0, std=1.0)
    config.data.validation_examples = 500
    config.model.update(name="vgg", features=(16, "A", 32, "A"), hidden=(128,), dense_dropout=0.3)
    config.ann.update(epochs=16, optimizer="adamw", learning_rate=4e-3, weight_decay=0.05)
    config.ann.noise_steps = 16
    config.snn.update(timesteps=16, initial_potential=0.2)
    config.finetune.update(epochs=1, batch_size=16, learning_rate=3e-4, gate=True, distillation=0.5)
    return config
