"""VGG16 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg16.py

The paper has: ANN 92.81%, converted 90.2% and fine-tuned 91.13% at T=100.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 92.48%.
docs/paper.md lists where the recipe departs from the paper's. It fits 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="cifar10", augmentation="shift_flip", validation_examples=1000)
    config.model.update(name="vgg16", batch_norm=True, dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=18, batch_size=128, optimizer="muon", whitening=True)
    config.ann.update(learning_rate=1e-2, weight_decay=0.35, label_smoothing=0.1, noise_steps=40)
    config.snn.update(timesteps=100, settling=40, neuron="fused")
    config.conversion.update(method="percentile", per_channel=True, scale=1.0, examples=128)
    config.finetune.update(epochs=0.2, learning_rate=1e-4, gate=True, distillation=0.5)
    return config
