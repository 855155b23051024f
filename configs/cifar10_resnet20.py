"""ResNet20 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_resnet20.py

The paper has: ANN 93.15%, converted 91.12% and fine-tuned 92.22% at T=250.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 92.94%.
This is the short recipe of cifar10_vgg16.py; cifar10_resnet20.py:paper is the authors' own.
Neither was run on this row. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}")
    config.model.name = "resnet20"
    config.snn.timesteps = 250
    if not variant:
        config.snn.settling, config.ann.noise_steps = 100, 100
    return config
