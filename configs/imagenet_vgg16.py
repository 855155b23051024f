"""VGG16 on ImageNet, a row of the paper's Table 1.

    python -m experiments.main --config=configs/imagenet_vgg16.py

The paper has: ANN 69.35%, converted 62.73% and fine-tuned 65.19% at T=250.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 68.12%.
The recipe is that of cifar10_vgg16.py. It fits 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16")
    config.data.update(name="imagenet2012", augmentation="imagenet")
    config.data.update(image_size=224, crop_fraction=0.875)
    config.model.name = "vgg16"
    config.ann.update(epochs=90, batch_size=256)
    config.snn.timesteps, config.ann.noise_steps = 250, 160
    return config
