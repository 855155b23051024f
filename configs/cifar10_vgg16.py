"""VGG16 on CIFAR-10, a row of the paper's Table 1.

    python -m experiments.main --config=configs/cifar10_vgg16.py

The paper has: ANN 92.81%, converted 90.2% and fine-tuned 91.13% at T=100.
Add --config.conversion.long_timesteps=2500 for its column at T=2500, 92.48%.
This is a short recipe; cifar10_vgg16.py:paper is the authors' own, which was not run.
docs/paper.md lists where they differ. It is sized for 1 TPU v5e.
"""

from ml_collections import ConfigDict

from snn_jax import InputError, default_config


def get_config(variant: str = "") -> ConfigDict:
    if variant == "paper":
        return _papers_recipe()
    if variant:
        raise InputError(f"There is no variant {variant}; write :paper, or leave the variant out.")
    config = default_config()
    config.data.update(name="cifar10", augmentation="shift_flip", validation_examples=500)
    config.model.update(name="vgg16", batch_norm=True, dropout=0.0, dense_dropout=0.0)
    config.ann.update(epochs=20, batch_size=192, optimizer="muon", whitening=True)
    config.ann.update(learning_rate=0.012, weight_decay=0.5, label_smoothing=0.1, noise_steps=40)
    config.snn.update(timesteps=100, settling=40, neuron="fused")
    config.conversion.update(method="percentile", per_channel=True, scale=1.0, examples=128)
    config.finetune.update(epochs=0.16, batch_size=32, learning_rate=1e-5)
    config.finetune.update(gate=True, distillation=0.5)
    config.save_seconds = 600  # A checkpoint takes half a gigabyte.
    return config


def _papers_recipe() -> ConfigDict:
    """The authors' training. Every row takes it from here."""
    config = default_config()
    config.data.update(name="cifar10", augmentation="crop_flip", validation_examples=2000)
    config.model.update(name="vgg16", dropout=0.2, dense_dropout=0.5)
    config.ann.update(epochs=250, batch_size=64, optimizer="sgd")
    config.ann.update(learning_rate=0.01, weight_decay=5e-4)
    config.snn.update(timesteps=100, neuron="fused")
    config.conversion.update(examples=512, scale=0.7)
    config.finetune.update(epochs=20, batch_size=32, optimizer="amsgrad", schedule="constant")
    config.finetune.update(learning_rate=1e-4, weight_decay=5e-4)
    return config
