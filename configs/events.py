"""Recordings of an event camera, with a network and a schedule that are fitted to them.

    python -m experiments.main --config=configs/events.py --config.data.path=N-MNIST

Without a path it learns synthetic events, which ship with the package. docs/events.md has the
formats and the results.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    # None leaves a field to the data.
    config.data.update(name="moving_fashion_mnist", mean=None, std=None)
    config.data.update(image_size=128, validation_examples=400)
    config.model.update(name="compact", dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=None, optimizer="adamw", learning_rate=4e-3, weight_decay=0.05)
    config.ann.label_smoothing = 0.1
    # The neurons have no leak, so that integer weights and Speck can take the network.
    config.snn.update(encoding="frames", timesteps=None, initial_potential=0.5)
    config.conversion.update(method="percentile", percentile=99.0, scale=0.4, examples=128)
    config.finetune.update(epochs=None, optimizer="adamw", learning_rate=4e-3, weight_decay=0.05)
    config.finetune.update(surrogate="linear", alpha=0.5, label_smoothing=0.1, clip_norm=1.0)
    return config
