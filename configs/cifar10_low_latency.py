"""The network of cifar10_small.py in four steps: direct input, learned thresholds and leaks.

    python -m experiments.main --config=configs/cifar10_low_latency.py

docs/results.md has its accuracy.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip")
    config.model.update(name="vgg", features=(32, "A", 64, 64, "A", 128, "A"), hidden=(256,))
    config.model.update(dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=7, batch_size=128, optimizer="muon")
    config.ann.update(learning_rate=6e-3, weight_decay=0.1)
    config.snn.update(timesteps=4, encoding="direct", initial_potential=0.5)
    config.conversion.update(method="percentile", per_channel=True)
    config.finetune.update(epochs=1, batch_size=64, learning_rate=6e-4, distillation=0.5)
    config.finetune.update(gate=True, learn_thresholds=True, learn_leaks=True)
    return config
