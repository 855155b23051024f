"""Folders of WAV or FLAC files, one for each class, by recurrent adaptive LIF neurons.

    python -m experiments.main --config=configs/sound.py --config.data.path=recordings

The files may have any length and sample rate. docs/signals.md has the results.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    # None leaves a field to the data.
    config.data.update(mean=None, std=None, validation_examples=200)
    config.model.update(name="compact", hidden=(128, 128), dense_dropout=0.1)
    config.snn.update(encoding="frames", timesteps=None, neuron="adlif", recurrent=True)
    config.conversion.update(method="scratch", scale=0.25)
    config.finetune.update(epochs=20, optimizer="adamw", learning_rate=2e-2, weight_decay=0.1)
    config.finetune.update(surrogate="exponential", alpha=0.5, beta=5.0)
    config.finetune.update(label_smoothing=0.1, clip_norm=1.0)
    # These train the GRU.
    config.ann.update(optimizer="adamw", learning_rate=5e-3, weight_decay=0.1, label_smoothing=0.1)
    return config
