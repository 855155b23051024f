import dataclasses
import json

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import Preprocessing, load_dataset, read_images
from snn_jax.data.evaluation_data import conform_images
from snn_jax.data.files import find_images
from snn_jax.data.preprocessing import resize_and_crop
from snn_jax.errors import InputError


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def test_preprocessing_survives_json():
    preprocessing = Preprocessing(224, 224, 3, 0.875)
    saved = json.dumps(dataclasses.asdict(preprocessing))
    assert Preprocessing(**json.loads(saved)) == preprocessing


def test_imagenet_protocol_is_a_plain_centre_crop_at_256():
    images = noise(1, 256, 341, 3)
    views = conform_images(images, Preprocessing(224, 224, 3, 0.875))
    np.testing.assert_array_equal(views, images[:, 16:240, 58:282])


def test_larger_images_are_scaled_and_then_cropped():
    image = noise(64, 96, 3)
    scaled = np.asarray(Image.fromarray(image).resize((24, 16), Image.Resampling.BILINEAR))
    views = conform_images(image[None], Preprocessing(14, 14, 3, 0.875))
    np.testing.assert_array_equal(views[0], scaled[1:15, 5:19])


@pytest.mark.parametrize(
    ("size", "scaled", "corner"),
    [
        ((256, 343), (256, 343), (16, 60)),  # 59.5 rounds to even, and so does 58.5
        ((375, 500), (256, 341), (16, 58)),
        ((500, 333), (384, 256), (80, 16)),
        ((300, 401), (256, 342), (16, 59)),
        ((281, 500), (256, 455), (16, 116)),  # 455.5 is cut off, not rounded
    ],
)
def test_sizes_round_as_in_torchvision(size, scaled, corner):
    image = noise(*size, 3)
    whole = np.asarray(Image.fromarray(image).resize(scaled[::-1], Image.Resampling.BILINEAR))
    (view,) = conform_images(image[None], Preprocessing(224, 224, 3, 0.875))
    np.testing.assert_array_equal(view, whole[corner[0] :, corner[1] :][:224, :224])


def test_a_thin_strip_is_not_scaled_whole():
    strip = np.broadcast_to(np.arange(200, dtype=np.uint8).repeat(500)[:, None], (5, 100_000, 1))
    view = resize_and_crop(strip, Preprocessing(224, 224, 1))
    assert view.shape == (224, 224, 1) and set(np.unique(view)) == {99, 100}


def test_matching_images_are_left_alone():
    images = noise(2, 8, 8, 3)
    assert conform_images(images, Preprocessing(8, 8, 3, 0.875)) is images


def test_channels_are_converted_both_ways():
    red = np.broadcast_to(np.uint8([255, 0, 0]), (1, 8, 8, 3))
    np.testing.assert_array_equal(conform_images(red, Preprocessing(8, 8, 1)), 76)
    grey = noise(2, 8, 8)
    coloured = conform_images(grey / 255, Preprocessing(8, 8, 3))
    np.testing.assert_array_equal(coloured, np.stack([grey] * 3, -1))


def test_one_image_is_not_taken_for_a_batch_of_strips():
    with pytest.raises(InputError, match=r"image\[None\]"):
        conform_images(noise(8, 8, 3), Preprocessing(8, 8, 3))


def test_new_files_look_exactly_like_test_images(tmp_path, arrays, save_folder):
    save_folder(tmp_path / "train", arrays["x_train"], arrays["y_train"])
    save_folder(tmp_path / "test", arrays["x_test"][:3], arrays["y_test"][:3])
    dataset = load_dataset(path=str(tmp_path), image_size=4, crop_fraction=0.8)
    images = read_images(find_images([tmp_path / "test"]), dataset.preprocessing)
    np.testing.assert_array_equal(images, dataset.test.read(np.argsort(dataset.test.labels)))


def test_find_images_skips_strays_and_counts_like_people(tmp_path):
    names = ["10.png", "2.JPG", "in/é.webp", "._2.JPG", "notes.txt", ".ipynb_checkpoints/2.png"]
    for name in [*names, "Thumbs.db"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "in/loop").symlink_to(tmp_path)
    found = find_images([tmp_path, tmp_path / "Thumbs.db", str(tmp_path / "10.png")])
    assert found == [tmp_path / name for name in ("2.JPG", "10.png", "in/é.webp", "10.png")]


def test_find_images_refuses_missing_and_empty(tmp_path):
    with pytest.raises(InputError, match="gone does not exist"):
        find_images([tmp_path / "gone"])
    with pytest.raises(InputError, match="No images"):
        find_images([tmp_path])
