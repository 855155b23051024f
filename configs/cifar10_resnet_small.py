"""A ResNet20 narrow enough for a CPU, converted at T=250 and not fine-tuned.

python -m experiments.main --config=configs/cifar10_resnet_small.py
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip", test_examples=2000)
    config.model.update(name="resnet20", widths=(16, 32, 64, 64), dropout=0.0)
    config.ann.update(epochs=4, optimizer="adamw", learning_rate=2e-3, weight_decay=0.05)
    config.snn.timesteps = 250
    config.conversion.examples = 100
    config.finetune.epochs = 0
    return config
