"""ResNet8 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_resnet8.py

The paper has: ANN 91.35%, converted 89.5% and hybrid 91.35% at T=200.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 91.12%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.name = "resnet8"
    config.snn.timesteps = 200
    return config
