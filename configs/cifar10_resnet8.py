"""ResNet8 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_resnet8.py

The paper has: ANN 91.35%, converted 89.5% and fine-tuned 91.35% at T=200.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 91.12%.
This is the short recipe of cifar10_vgg16.py; cifar10_resnet8.py:paper is the authors' own.
Neither was run on this row. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}")
    config.model.name = "resnet8"
    config.snn.timesteps = 200
    if not variant:
        config.snn.settling, config.ann.noise_steps = 80, 80
    return config
