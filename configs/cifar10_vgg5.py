"""VGG5 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg5.py

The paper has: ANN 87.88%, converted 84.56% and hybrid 86.91% at T=75.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 87.64%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.name = "vgg5"
    config.snn.timesteps = 75
    return config
