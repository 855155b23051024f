"""Labelled images, from wherever they are saved to uint8 batches. NumPy and Pillow only."""

from snn_jax.data.augmentation import AUGMENTATIONS
from snn_jax.data.batching import evaluation_batches, train_batches
from snn_jax.data.dataset import Dataset, load_dataset
from snn_jax.data.files import find_images
from snn_jax.data.preprocessing import Preprocessing, conform_images, read_images
from snn_jax.data.split import Split

__all__ = [
    "AUGMENTATIONS",
    "Dataset",
    "Preprocessing",
    "Split",
    "conform_images",
    "evaluation_batches",
    "find_images",
    "load_dataset",
    "read_images",
    "train_batches",
]
