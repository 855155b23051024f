"""ResNet8 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_resnet8.py

The paper has: ANN 91.35%, converted 89.5% and fine-tuned 91.35% at T=200.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 91.12%.
The recipe is that of cifar10_vgg16.py. It fits 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16")
    config.model.name = "resnet8"
    config.snn.timesteps, config.ann.noise_steps = 200, 128
    return config
