"""VGG16 on ImageNet, a row of the paper's Table 1.

    python -m experiments.main --config=configs/imagenet_vgg16.py

The paper has: ANN 69.35%, converted 62.73% and fine-tuned 65.19% at T=250.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 68.12%.
This recipe follows cifar10_vgg16_narrow_t40.py; imagenet_vgg16.py:paper is the authors' own.
Neither was run. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import default_config, load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"cifar10_vgg16:{variant}") if variant else _our_recipe()
    config.data.update(name="imagenet2012", augmentation="imagenet", validation_examples=2000)
    config.data.update(image_size=224, crop_fraction=0.875)
    config.model.name = "vgg16"
    config.snn.timesteps = 250
    return config


def _our_recipe() -> ConfigDict:
    config = default_config()
    config.model.update(dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=90, batch_size=256, optimizer="muon", learning_rate=6e-3)
    config.ann.update(weight_decay=0.1, label_smoothing=0.1, noise_steps=160)
    config.snn.initial_potential = 0.2
    config.conversion.method = "percentile"
    config.finetune.update(learning_rate=1e-4, gate=True, distillation=0.5)
    return config
