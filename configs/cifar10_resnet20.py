"""ResNet20 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_resnet20.py

The paper has: ANN 93.15%, converted 91.12% and hybrid 92.22% at T=250.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 92.94%.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "cifar10"
    config.model.name = "resnet20"
    config.snn.timesteps = 250
    return config
