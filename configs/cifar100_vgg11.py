"""VGG11 on CIFAR-100, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar100_vgg11.py

The paper has: ANN 71.21%, converted 65.52% and fine-tuned 67.87% at T=125.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 70.94%.
The recipe is that of cifar10_vgg16.py. It fits 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16")
    config.data.name = "cifar100"
    config.model.name = "vgg11"
    config.snn.timesteps, config.ann.noise_steps = 125, 80
    return config
