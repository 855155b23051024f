"""VGG16 at a quarter of the width, with Algorithm 1 at T=100, on a schedule that suits a CPU.

    python -m experiments.main --config=configs/cifar10_vgg16_narrow.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip", validation_examples=2000)
    features = 16, 16, "A", 32, 32, "A", 64, 64, 64, "A", 128, 128, 128, "A", 128, 128, 128
    config.model.update(name="vgg", features=features, hidden=(256, 256))
    config.model.update(dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=24, batch_size=128, optimizer="muon", learning_rate=6e-3)
    config.ann.update(weight_decay=0.1, label_smoothing=0.1, noise_steps=64)
    config.snn.update(timesteps=100, initial_potential=0.2)
    config.finetune.update(epochs=0.125, learning_rate=5e-5, gate=True, distillation=0.9)
    return config
