"""A table of features, such as a CSV file, with two dense layers in eight time steps.

    python -m experiments.main --config=configs/table.py --config.data.path=wine.csv

Each feature is standardised, and the schedule is fitted to the number of rows.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    # None leaves a field to the data.
    config.data.update(values="real", mean=None, std=None)
    config.model.update(name="compact", hidden=(128, 128), dense_dropout=0.1)
    config.ann.update(epochs=None, batch_size=32, optimizer="adamw")
    config.ann.update(learning_rate=4e-3, weight_decay=0.05)
    config.snn.update(timesteps=8, encoding="direct", initial_potential=0.5)
    config.conversion.method = "percentile"
    config.finetune.update(epochs=4, learning_rate=5e-4, surrogate="linear", gate=True)
    config.finetune.distillation = 0.5
    return config
