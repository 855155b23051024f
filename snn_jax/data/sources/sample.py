"""The part of Fashion-MNIST that ships with the package, for runs without a download."""

import importlib.resources

import numpy as np

from snn_jax.data.source import LabelledImages, Source

NAME = "fashion_mnist_sample"
CLASS_NAMES = (
    "T-shirt/top",
    "Trouser",
    "Pullover",
    "Dress",
    "Coat",
    "Sandal",
    "Shirt",
    "Sneaker",
    "Bag",
    "Ankle boot",
)


def read() -> Source:
    """Reads the 6,000 training and 1,000 test images, grey and 28x28."""
    resource = importlib.resources.files("snn_jax.data") / NAME / "images.npz"
    with resource.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        splits = {
            split: LabelledImages(
                arrays[f"y_{split}"].astype(np.int32), arrays[f"x_{split}"][..., None].__getitem__
            )
            for split in ("train", "test")
        }
    return Source(splits, CLASS_NAMES)
