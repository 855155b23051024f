"""VGG16 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg16.py

The paper has: ANN 92.81%, converted 90.2% and hybrid 91.13% at T=100.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 92.48%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.name = "vgg16"
    config.snn.timesteps = 100
    return config
