"""The ANN of cifar10_vgg5_short.py in four steps, with direct input.

    python -m experiments.main --config=configs/cifar10_vgg5_direct.py

After a run of that config, add --config.ann.checkpoint=runs/cifar10_vgg5_short to reuse its ANN.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg5_short")
    config.snn.update(timesteps=4, encoding="direct", initial_potential=0.5)
    config.conversion.update(method="percentile", per_channel=True, examples=512, scale=None)
    config.finetune.update(epochs=0.2, batch_size=64, learning_rate=2e-4, distillation=0.5)
    config.finetune.update(learn_thresholds=True, learn_leaks=True)
    return config
