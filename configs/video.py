"""Run a trained network on video, with neurons that send only what has changed.

    python -m experiments.main --config=configs/video.py \
        --config.ann.checkpoint=detector.onnx --config.data.path=street.mp4

Without either, a small network with random weights watches a synthetic video. docs/video.md has the
method and the results.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.test_fraction = 0.6
    config.model.name = "pretrained"
    config.snn.update(timesteps=1, encoding="direct", neuron="sigma_delta")
    config.conversion.update(examples=10, tolerance=0.15)
    config.finetune.epochs = 0
    return config
