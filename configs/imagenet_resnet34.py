"""ResNet34 on ImageNet, a row of the paper's Table 1.

    python -m experiments.main --config=configs/imagenet_resnet34.py

The paper has: ANN 70.2%, converted 56.87% and fine-tuned 61.48% at T=250.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 65.1%.
This recipe follows cifar10_vgg16_narrow_t40.py; imagenet_resnet34.py:paper is the authors' own.
Neither was run. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"imagenet_vgg16:{variant}")
    config.model.name = "resnet34"
    return config
