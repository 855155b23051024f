"""The paper's VGG5 row, with Poisson input at T=75, on a schedule of two hours on a CPU.

    python -m experiments.main --config=configs/cifar10_vgg5_short.py

docs/results.md has its accuracy and run time.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip")
    config.model.update(name="vgg5", dropout=0.0, dense_dropout=0.1)
    config.ann.update(epochs=18, batch_size=256, optimizer="muon", dense_as_conv=True)
    config.ann.update(learning_rate=3.5e-3, weight_decay=0.2, noise_steps=50, label_smoothing=0.1)
    config.snn.timesteps = 75
    config.conversion.update(examples=128, scale=0.75)
    config.finetune.update(epochs=0.04, learning_rate=2e-5, gate=True)
    return config
