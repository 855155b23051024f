"""CIFAR-10 in four steps: an ANN trained with batch norm and QCFS.

    python -m experiments.main --config=configs/cifar10_t4.py

docs/results.md has its accuracy and run time. On a GPU, try this schedule, which was not run:

    --config.ann.epochs=200 --config.ann.weight_decay=0.04 --config.data.augmentation=crop_flip
    --config.finetune.epochs=20
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="shift4_flip", validation_examples=4000)
    # The last two pools average the whole map.
    features = (64, "A", 128, 128, "A", 256, 256, "A", 256, 256, "A", "A")
    config.model.update(name="vgg", features=features, batch_norm=True, dropout=0.0)
    config.ann.update(epochs=35, batch_size=256, optimizer="muon", levels=4, whitening=True)
    config.ann.update(learning_rate=1e-2, weight_decay=0.35, label_smoothing=0.2)
    config.snn.update(timesteps=4, encoding="direct", initial_potential=0.5)
    config.finetune.update(epochs=3, batch_size=64, learning_rate=2e-4, distillation=0.9)
    config.finetune.gradient = "rate"
    return config
