import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import Preprocessing, load_dataset


@pytest.fixture
def root(tmp_path, arrays, save_folder):
    root = tmp_path / "mes données"
    for split in ("train", "test"):
        save_folder(root / split, arrays[f"x_{split}"], arrays[f"y_{split}"])
    return root


@pytest.mark.parametrize(
    "train, test, suffix",
    [("train", "test", ".png"), ("Train", "VAL", ".BMP"), ("TRAIN", "Valid", ".webp")],
)
def test_folders_equal_arrays(
    tmp_path, arrays, save_folder, load_arrays, contents, train, test, suffix
):
    save_folder(tmp_path / train, arrays["x_train"], arrays["y_train"], suffix)
    save_folder(tmp_path / test, arrays["x_test"], arrays["y_test"], suffix)
    assert contents(load_dataset(path=str(tmp_path))) == contents(load_arrays(arrays))


def test_strays_and_a_wrapping_folder_change_nothing(root, contents):
    clean = contents(load_dataset(path=str(root)))
    for folder in (root, root / "train", root / "train/0"):
        for name in (".DS_Store", "._0.png", "Thumbs.db", "notes.txt"):
            (folder / name).write_text("not an image")
        for name in (".ipynb_checkpoints", "__MACOSX"):
            (folder / name).mkdir()
            (folder / name / "0.png").write_text("not an image")
    assert contents(load_dataset(path=str(root.parent))) == clean


def test_val_is_used_when_all_three_splits_exist(root, save_folder):
    save_folder(root / "val", np.full((9, 8, 6, 3), 7, np.uint8), np.arange(9) % 3)
    dataset = load_dataset(path=str(root))
    assert (len(dataset.train), len(dataset.validation), len(dataset.test)) == (30, 6, 9)
    np.testing.assert_array_equal(dataset.validation.read(range(6)), 7)


def test_no_split_makes_a_stratified_one_and_says_so(root, caplog):
    caplog.set_level("INFO", "snn_jax")
    dataset = load_dataset(path=str(root / "train"))
    assert np.bincount(dataset.test.labels).tolist() == [2, 2, 2]
    assert "No test split" in caplog.text


@pytest.mark.parametrize("split, label", [("test", "0"), ("train", "1")])
def test_a_missing_class_shifts_no_label(root, arrays, split, label):
    shutil.rmtree(root / split / label)
    dataset = load_dataset(path=str(root))
    assert dataset.class_names == ("0", "1", "2")
    truth = dict(zip(map(bytes, arrays["x_test"]), arrays["y_test"], strict=True))
    images = dataset.test.read(range(len(dataset.test)))
    assert [truth[bytes(image)] for image in images] == dataset.test.labels.tolist()


def test_class_names_stay_text_and_accents_match(root):
    for split, form in (("train", "NFC"), ("test", "NFD")):
        for label, name in enumerate(["007", "1e3", "crème brûlée"]):
            (root / split / str(label)).rename(root / split / unicodedata.normalize(form, name))
    assert load_dataset(path=str(root)).class_names == ("007", "1e3", "crème brûlée")


def test_a_class_may_be_called_train(root):
    (root / "train/0").rename(root / "train/train")
    assert load_dataset(path=str(root / "train")).class_names == ("1", "2", "train")


def test_unlabelled_splits_are_not_taken_for_classes(tmp_path, arrays, save_folder, refusal):
    save_folder(tmp_path, arrays["x_test"], ["train", "test", "extra"] * 3)
    assert "no images in class folders" in refusal(tmp_path)


def test_mixed_sizes_take_the_commonest(root):
    Image.new("L", (40, 20), 9).save(root / "train/0/0.png")
    assert load_dataset(path=str(root)).preprocessing == Preprocessing(8, 6, 3)


def test_large_images_ask_for_a_size(tmp_path, save_folder, refusal):
    save_folder(tmp_path, np.zeros((4, 200, 300), np.uint8), [0, 1, 0, 1])
    assert "300x200" in refusal(tmp_path)
    assert "data.image_size" in refusal(tmp_path)
    assert load_dataset(path=str(tmp_path), image_size=16).preprocessing.shape == (16, 16, 1)


def test_a_corrupt_image_is_found_on_loading_but_only_if_selected(root, refusal):
    kept = load_dataset(path=str(root), test_examples=1).test.labels[0]
    corrupt = next((root / "test" / str((kept + 1) % 3)).iterdir())
    corrupt.write_bytes(corrupt.read_bytes()[:60])
    assert str(corrupt) in refusal(root)
    assert len(load_dataset(path=str(root), test_examples=1).test) == 1


def test_an_empty_class_is_named(root, refusal):
    (root / "train/owl").mkdir()
    assert f"{root / 'train/owl'} is empty" in refusal(root)


def test_bad_layouts_name_the_cause(root, refusal):
    assert "does not exist" in refusal(root / "gone")
    assert "no images in class folders" in refusal(root / "train/0")
    assert "not an .npz" in refusal(root / "train/0/0.png")
    shutil.copytree(root / "test", root / "testing")
    assert "keep one" in refusal(root)
    (root / "testing").rename(root / "val")
    for folder in list((root / "val").iterdir()):
        folder.rename(folder.with_name(f"class {folder.name}"))
    assert "shares no class" in refusal(root)
    shutil.rmtree(root / "train")
    assert "no train/" in refusal(root)


def test_one_class_is_refused(tmp_path, arrays, save_folder, refusal):
    save_folder(tmp_path, arrays["x_test"], ["cat"] * 9)
    assert "only the class 'cat'" in refusal(tmp_path)
