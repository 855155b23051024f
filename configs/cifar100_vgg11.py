"""VGG11 on CIFAR-100, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar100_vgg11.py

The paper has: ANN 71.21%, converted 65.52% and hybrid 67.87% at T=125.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 70.94%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar100"
    config.model.name = "vgg11"
    config.snn.timesteps = 125
    return config
