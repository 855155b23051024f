"""VGG11 on CIFAR-100, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar100_vgg11.py

The paper has: ANN 71.21%, converted 65.52% and fine-tuned 67.87% at T=125.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 70.94%.
This is the short recipe of cifar10_vgg16.py; cifar100_vgg11.py:paper is the authors' own.
Neither was run on this row. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}")
    config.data.name = "cifar100"
    config.model.name = "vgg11"
    config.snn.timesteps = 125
    if not variant:
        config.snn.settling, config.ann.noise_steps = 50, 50
    return config
