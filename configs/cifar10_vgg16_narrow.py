"""VGG16 at a quarter of the width, with Algorithm 1 at T=100, on a schedule that suits a CPU.

    python -m experiments.main --config=configs/cifar10_vgg16_narrow.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_vgg16")
    features = 16, 16, "A", 32, 32, "A", 64, 64, 64, "A", 128, 128, 128, "A", 128, 128, 128
    config.model.update(name="vgg", features=features, hidden=(256, 256))
    config.ann.epochs = 24
    config.conversion.method = None
    config.finetune.update(epochs=0.125, batch_size=32, learning_rate=5e-5, distillation=0.9)
    return config
