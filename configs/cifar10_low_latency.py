"""The network of cifar10_small.py in four steps: direct input, learned thresholds and leaks.

    python -m experiments.main --config=configs/cifar10_low_latency.py

docs/few-steps.md has its accuracy at T = 1, 2, 4 and 8.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_small")
    config.ann.update(epochs=7, batch_size=128, optimizer="muon")
    config.ann.update(learning_rate=6e-3, weight_decay=0.1)
    config.snn.update(timesteps=4, encoding="direct", initial_potential=0.5)
    config.conversion.update(method="percentile", per_channel=True)
    config.finetune.update(epochs=1, batch_size=64, learning_rate=6e-4)
    config.finetune.update(learn_thresholds=True, learn_leaks=True)
    return config
