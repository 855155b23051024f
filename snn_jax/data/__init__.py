"""Labelled examples, from wherever they are saved to batches."""

from snn_jax.data.batching import evaluation_batches, train_batches
from snn_jax.data.dataset import Dataset, load_dataset
from snn_jax.data.evaluation_data import read_images
from snn_jax.data.frames import live_frame
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.split import Split
from snn_jax.data.video import read_video

__all__ = [
    "Dataset",
    "Preprocessing",
    "Split",
    "evaluation_batches",
    "live_frame",
    "load_dataset",
    "read_images",
    "read_video",
    "train_batches",
]
