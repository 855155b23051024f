"""Convert any trained network with no training and no labels: graded neurons at T=4.

    python -m experiments.main --config=configs/pretrained_graded.py \
        --config.ann.checkpoint=model.onnx --config.data.path=photos \
        --config.data.mean=0.45 --config.data.std=0.225

Some dozens of examples are enough. docs/graded.md has accuracies, energies and run times.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(values="real", test_fraction=0.5, augmentation="none")
    config.model.name = "pretrained"
    config.snn.update(timesteps=4, encoding="direct", neuron="graded")
    config.conversion.examples = 48
    config.finetune.epochs = 0
    return config
