"""VGG9 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg9.py

The paper has: ANN 91.45%, converted 87.31% and hybrid 90.54% at T=100.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 90.98%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.name = "vgg9"
    config.snn.timesteps = 100
    return config
