import numpy as np

from snn_jax.data import load_dataset, mirroring


def save_wedges(path, names):
    """Noisy wedges at random places, which point one way or the other."""
    random = np.random.default_rng(0)
    images = random.integers(60, size=(120, 14, 14), dtype=np.uint8)
    for number, image in enumerate(images):
        top, left = random.integers(2, 7, size=2)
        wedge = np.tri(6, dtype=np.uint8)[:, :: 1 - 2 * (number % 2)]
        image[top : top + 6, left : left + 6] += 190 * wedge
    np.savez(path, x=images, y=np.array(names * 60))
    return str(path)


def test_classes_that_a_mirror_swaps_are_found_by_their_pixels(tmp_path):
    train = load_dataset(path=save_wedges(tmp_path / "wedges.npz", ["a", "b"])).train
    (warning,) = mirroring.warnings(train, "crop_flip")
    assert "'a' looks like 'b'" in warning and "data.augmentation=shift" in warning
    assert mirroring.warnings(train, "shift") == mirroring.warnings(train, "none") == []


def test_directions_are_found_by_their_names_however_few(tmp_path):
    np.savez(tmp_path / "x.npz", x=np.zeros((6, 8, 8)), y=["Turn_Left", "turn right"] * 3)
    assert mirroring.warnings(load_dataset(path=tmp_path / "x.npz").train, "shift_flip")


def test_ordinary_classes_get_no_warning():
    """Its shoes all point one way, but a mirrored shoe is no other class."""
    train = load_dataset(name="fashion_mnist_sample", train_examples=500).train
    assert mirroring.warnings(train, "crop_flip") == []
