"""The part of the heartbeat at every step of an ECG, by recurrent adaptive LIF neurons.

    python -m experiments.main --config=configs/ecg.py --config.data.path=ecg.npz

The data is the QT Database as Yin, Corradi and Bohté (2021) encoded it. docs/signals.md has its
layout, the results, and how this differs from the published recipes.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    # The published work trains and tests a step with no label as class 0.
    config.data.update(mean=0.0, std=1.0, unlabelled_class=0, validation_examples=40)
    config.data.augmentation = "swap_halves"  # the two leads
    config.model.update(name="compact", hidden=(76, 76), dense_dropout=0.15)
    config.snn.update(encoding="frames", timesteps=None, neuron="adlif", recurrent=True)
    config.snn.readout_leak = 0.88
    config.conversion.update(method="scratch", scale=0.1)
    config.finetune.update(epochs=60, batch_size=8, clip_norm=1.0)
    config.finetune.update(optimizer="adamw", learning_rate=0.08, weight_decay=0.03)
    config.finetune.update(surrogate="exponential", alpha=0.5, beta=5.0)
    # These train the GRU.
    config.ann.update(optimizer="adamw", learning_rate=0.03, weight_decay=0.05)
    return config
