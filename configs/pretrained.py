"""Convert a network that was trained elsewhere, with no training: signed neurons at T=32.

    python -m experiments.main --config=configs/pretrained.py --config.ann.checkpoint=model.onnx \
        --config.data.path=photos --config.data.mean=0.45 --config.data.std=0.225

A few hundred labelled images are enough. docs/importing.md has accuracies and run times.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(test_fraction=0.8, validation_examples=2000)
    config.model.name = "pretrained"
    config.snn.update(timesteps=32, encoding="direct", initial_potential=0.5, neuron="signed")
    config.conversion.update(scale=1.0, examples=160)
    config.finetune.update(epochs=0, batch_size=64, gradient="rate", distillation=0.9)
    # These apply only with ann.init.
    config.model.batch_norm = True
    config.ann.update(epochs=5, batch_size=128, optimizer="muon")
    config.ann.update(learning_rate=3e-3, weight_decay=0.1, label_smoothing=0.1)
    return config
