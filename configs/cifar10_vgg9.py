"""VGG9 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg9.py

The paper has: ANN 91.45%, converted 87.31% and fine-tuned 90.54% at T=100.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 90.98%.
This is the short recipe of cifar10_vgg16.py; cifar10_vgg9.py:paper is the authors' own.
Neither was run on this row. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}")
    config.model.name = "vgg9"
    return config
