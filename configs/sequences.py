"""Sequences [example, time, channel], such as sound or touch, with recurrent neurons.

    python -m experiments.main --config=configs/sequences.py --config.data.path=digits.npz

docs/events.md has the formats and the results.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    # None leaves a field to the data.
    config.data.update(mean=None, std=None, validation_examples=400)
    config.model.update(name="compact", dropout=0.0, dense_dropout=0.1)
    config.ann.update(epochs=None, optimizer="adamw", learning_rate=4e-3, weight_decay=0.05)
    config.ann.label_smoothing = 0.1
    config.snn.update(encoding="frames", timesteps=None, initial_potential=0.5)
    config.snn.update(neuron="recurrent", leak=0.9, readout_leak=None)
    config.conversion.update(method="percentile", percentile=99.0, scale=0.4, examples=128)
    config.finetune.update(epochs=None, optimizer="adamw", learning_rate=3e-3, weight_decay=0.1)
    config.finetune.update(surrogate="linear", label_smoothing=0.1, clip_norm=1.0)
    config.finetune.update(learn_leaks=True, per_channel_leaks=True)
    return config
