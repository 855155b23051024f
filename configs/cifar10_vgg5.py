"""VGG5 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg5.py

The paper has: ANN 87.88%, converted 84.56% and fine-tuned 86.91% at T=75.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 87.64%.
The recipe is that of cifar10_vgg16.py. It fits 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16")
    config.model.name = "vgg5"
    config.snn.timesteps, config.ann.noise_steps = 75, 48
    return config
