"""VGG5 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg5.py

The paper has: ANN 87.88%, converted 84.56% and fine-tuned 86.91% at T=75.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 87.64%.
This is the short recipe of cifar10_vgg16.py; cifar10_vgg5.py:paper is the authors' own.
Neither was run on this row. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}")
    config.model.name = "vgg5"
    config.snn.timesteps = 75
    if not variant:
        config.snn.settling, config.ann.noise_steps = 30, 30
    return config
