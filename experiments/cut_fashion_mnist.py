"""Cuts the sample that ships in the package out of Fashion-MNIST's four IDX files.

    python -m experiments.cut_fashion_mnist FOLDER_OF_IDX_FILES

It keeps the first 600 training and the first 100 test images of each class, unchanged.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.source import Reading
from snn_jax.data.sources import idx

OUTPUT = Path(__file__).parents[1] / "snn_jax/data/fashion_mnist_sample/images.npz"
IMAGES_PER_CLASS = {"train": 600, "test": 100}


def cut(folder: Path) -> dict[str, Any]:
    """Returns the sample's arrays under Keras's names: uint8 images [N, 28, 28] and labels [N]."""
    arrays = {}
    for split, images in idx.read(folder, Reading()).splits.items():
        by_class = [np.flatnonzero(images.labels == label) for label in np.unique(images.labels)]
        kept = np.sort(np.concatenate([rows[: IMAGES_PER_CLASS[split]] for rows in by_class]))
        arrays[f"x_{split}"] = np.stack([images.read(row)[..., 0] for row in kept])
        arrays[f"y_{split}"] = images.labels[kept].astype(np.uint8)
    return arrays


def main() -> None:
    parser = argparse.ArgumentParser(description="Cuts the package's Fashion-MNIST sample.")
    parser.add_argument("folder", type=Path, help="holds Fashion-MNIST's four IDX files")
    np.savez_compressed(OUTPUT, **cut(parser.parse_args().folder))
    print(f"Wrote {OUTPUT}, {OUTPUT.stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":
    main()
