import logging
import re

import numpy as np
import pytest
from PIL import Image

import snn_jax
from snn_jax.data import load_dataset, tables
from snn_jax.data.evaluation_data import load_test_split
from snn_jax.errors import InputError

X = np.random.default_rng(0).normal([0, 2000], [1, 500], (20, 2)).round(2).astype(np.float32)
Y = np.array(["café", "tea"] * 10)
CLEAN = "acid,mass,label\n" + "".join(
    f"{a:.2f},{b:.2f},{y}\n" for (a, b), y in zip(X, Y, strict=True)
)


def semicolons(text):
    return text.replace(",", ";")


SAVED_AS = {
    "clean": str.encode,
    "semicolons": lambda text: semicolons(text).encode(),
    "decimal comma": lambda text: re.sub(r"\.(\d)", r",\1", semicolons(text)).encode(),
    "quoted decimal comma": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text).encode(),
    "thousands": lambda text: re.sub(r",(\d)(\d{3}\.\d+)", r',"\1,\2"', text).encode(),
    "byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.encode("cp1252"),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n,,\n\n")).encode(),
    "empty columns": lambda text: text.replace("\n", ",,\n").encode(),
    "title": lambda text: f"Drinks, by mass\nMay 2024,,\n\n{text}".encode(),
    "Excel's hint": lambda text: f"sep=;\n{semicolons(text)}".encode(),
    "upper case": lambda text: re.sub(r"^.*", lambda line: line[0].upper(), text).encode(),
    "no-break spaces": lambda text: text.replace("tea", "tea\xa0", 1).encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
    "unnamed labels": lambda text: f"Drinks\n{text}".replace("label", "drink").encode(),
    "labels first": lambda text: re.sub(r"(.*),(.*)", r"\2,\1", text).encode(),
}


def everything(dataset):
    splits = dataset.train, dataset.validation, dataset.test
    return [dataset.class_names, *((split.first(99), split.labels) for split in splits)]


def load_text(folder, text, **options):
    (folder / "table.csv").write_text(text, "utf-8")
    return load_dataset(path=folder / "table.csv", **options)


@pytest.fixture(scope="module")
def from_npz(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("table") / "table.npz", x=X, y=Y)
    return everything(load_dataset(path=path, values="real"))


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(form, from_npz, tmp_path):
    (tmp_path / "Table.CSV").write_bytes(SAVED_AS[form](CLEAN))
    np.testing.assert_equal(everything(load_dataset(path=tmp_path / "Table.CSV")), from_npz)


def test_the_column_of_labels_is_printed_and_can_be_chosen(from_npz, tmp_path, caplog):
    caplog.set_level(logging.INFO, "snn_jax")
    text = re.sub(r"(.*),(.*)", r"\2,\1", CLEAN).replace("label", "drink")
    with pytest.raises(InputError, match=r"line 2 has 'café' under 'drink'.*data\.label_column"):
        load_text(tmp_path, text)
    assert "its column 'mass'" in caplog.text
    np.testing.assert_equal(everything(load_text(tmp_path, text, label_column="Drink")), from_npz)
    with pytest.raises(InputError, match="did you mean 'drink'"):
        load_text(tmp_path, text, label_column="drinks")


def test_a_column_that_numbers_the_rows_is_no_feature(from_npz, tmp_path):
    lines = (f"{n - 1 if n else ''},{line}" for n, line in enumerate(CLEAN.splitlines()))
    np.testing.assert_equal(everything(load_text(tmp_path, "\n".join(lines))), from_npz)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "1.0,,tea", "line 22 has an empty cell under 'mass'"),
        (CLEAN + "1.0,nan,tea", "line 22 has 'nan'"),
        (CLEAN + "1.0,2.0,", "line 22 has no label"),
        (CLEAN + "1,5,2,5,tea", r"line 22 has 5 cell\(s\)"),
        (CLEAN + "1.0,2.0,Tea", "'tea' in line 3 and 'Tea' in line 22"),
        ("a;label\n" + "1,234;p\n2,500;q\n" * 9, "could begin the decimals or part the thousands"),
        ("a,class,target\n" + "1,p,q\n" * 9, "could be class or target"),
        ("a,label\n", "no rows of data"),
        ("", "no rows of data"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_faulty_or_ambiguous_table_is_refused_by_its_line(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load_text(tmp_path, text)


def test_a_huge_table_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_TABLE_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        load_text(tmp_path, CLEAN)


def test_another_tables_columns_go_by_name(tmp_path):
    (tmp_path / "drinks_train.csv").write_text(CLEAN, "utf-8")
    (tmp_path / "test.csv").write_text("Label,Mass,Acid\ntea,7,1\n")
    (tmp_path / "sample_submission.csv").write_text("id,label\n1,tea\n")
    dataset = load_dataset(path=tmp_path)
    later = load_test_split(str(tmp_path / "test.csv"), dataset.class_names, dataset.preprocessing)
    assert dataset.test.first(9).ravel().tolist() == later.first(9).ravel().tolist() == [1, 7]
    assert later.labels.tolist() == [1]


@pytest.mark.commands
def test_the_preset_learns_a_table_whose_features_differ_in_units(tmp_path):
    x = np.random.default_rng(0).normal([0, 2000], [0.01, 500], (300, 2))
    rows = [f"{a},{b},{'high' if a / 0.01 > (b - 2000) / 500 else 'low'}" for a, b in x]
    (tmp_path / "table.csv").write_text("\n".join(["a,b,class", *rows]))
    config = snn_jax.load_config("quickstart")
    config.data.path = str(tmp_path / "table.csv")
    with pytest.raises(InputError, match="--config=table"):
        snn_jax.train_and_evaluate(config, tmp_path / "run")
    config = snn_jax.load_config("table")
    config.data.path, config.finetune.epochs = str(tmp_path / "table.csv"), 0
    assert snn_jax.train_and_evaluate(config, tmp_path / "run")["converted"]["accuracy"] > 0.9
    assert snn_jax.load(tmp_path / "run").preprocessing.columns == ("a", "b")


IMAGES = np.random.default_rng(0).integers(256, size=(24, 6, 6), dtype=np.uint8)
KINDS = np.array(["cat", "dog", "dog"] * 8)


@pytest.fixture(scope="module")
def images_from_npz(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("images") / "all.npz", x=IMAGES[:20], y=KINDS[:20])
    return everything(load_dataset(path=path))


def write_images(root, folders=("train_images", "test_images")):
    """Both folders number their files from 0."""
    for folder, images in zip(folders, (IMAGES[:20], IMAGES[20:]), strict=False):
        (root / folder).mkdir(parents=True, exist_ok=True)
        for number, image in enumerate(images):
            Image.fromarray(image).save(root / folder / f"{number}.png")


def label_table(name="{}.png", kinds=KINDS[:20]):
    rows = [f"{name.format(number)},{kind}\n" for number, kind in enumerate(kinds)]
    return "image,label\n" + "".join(reversed(rows))


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_of_labels_reads_the_same_however_it_was_saved(form, images_from_npz, tmp_path):
    write_images(tmp_path)
    (tmp_path / "train.csv").write_bytes(SAVED_AS[form](label_table()))
    (tmp_path / "test.csv").write_text("image\n0.png\n1.png\n")
    (tmp_path / "sample_submission.csv").write_text(label_table(kinds=["cat"] * 4))
    np.testing.assert_equal(everything(load_dataset(path=tmp_path)), images_from_npz)


@pytest.mark.parametrize(
    ("folder", "table", "name", "given"),
    [
        ("images", "labels.csv", "{}", "."),
        ("train/train", "trainLabels.csv", "{}.PNG", "."),
        ("train", "train/metadata.csv", "{}.png", "."),
        (".", "labels.csv", "{}.png", "."),
        ("photos", "anything.csv", "photos\\{}.png", "anything.csv"),
    ],
)
def test_other_places_for_images_and_labels(folder, table, name, given, images_from_npz, tmp_path):
    write_images(tmp_path, [folder])
    (tmp_path / table).write_text(label_table(name))
    np.testing.assert_equal(everything(load_dataset(path=tmp_path / given)), images_from_npz)


def test_a_labelled_test_table_is_the_test_split(tmp_path):
    write_images(tmp_path)
    (tmp_path / "train.csv").write_text(label_table())
    (tmp_path / "test.csv").write_text(label_table(kinds=KINDS[20:]))
    test = load_dataset(path=tmp_path).test
    found = {
        x.tobytes(): test.class_names[y] for x, y in zip(test.first(9), test.labels, strict=True)
    }
    assert found == dict(zip(map(np.ndarray.tobytes, IMAGES[20:]), KINDS[20:], strict=True))


def test_folders_of_splits_are_never_taken_for_classes(tmp_path):
    write_images(tmp_path)
    with pytest.raises(InputError, match="put a CSV table of their names and labels beside it"):
        load_dataset(path=tmp_path)
    for line, cause in (
        ("99.png,cat", "line 22 names '99.png', which is no"),
        ("0.png,dog", "again"),
    ):
        (tmp_path / "train.csv").write_text(label_table() + line)
        with pytest.raises(InputError, match=cause):
            load_dataset(path=tmp_path)


def test_a_stray_table_does_not_replace_class_folders(tmp_path):
    write_images(tmp_path, ["cat", "dog"])
    (tmp_path / "credits.csv").write_text(label_table("cat/{}.png", ["ann", "bo"] * 10))
    assert load_dataset(path=tmp_path).class_names == ("cat", "dog")
    assert load_dataset(path=tmp_path, label_column="label").class_names == ("ann", "bo")


@pytest.mark.parametrize("given", [".", "x_test.npz"])
def test_a_converters_folder_of_one_array_a_file(given, images_from_npz, tmp_path):
    np.savez(tmp_path / "x_test.npz", IMAGES[:20, None] / 255)
    np.savez(tmp_path / "y_test.npz", np.eye(2)[1 * (KINDS[:20] == "dog")])
    np.savez(tmp_path / "x_norm.npz", IMAGES[20:, None] / 255)
    names, *splits = everything(load_dataset(path=tmp_path / given))
    assert names == ("0", "1")
    np.testing.assert_equal(splits, images_from_npz[1:])


def test_npy_files_and_a_file_for_each_split_read_as_one_npz(tmp_path):
    arrays = {
        "X_train": IMAGES[:20],
        "y_train": KINDS[:20],
        "test_images": IMAGES[20:],
        "test_labels": KINDS[20:],
    }
    np.savez(tmp_path / "all.npz", **arrays)
    wanted = everything(load_dataset(path=tmp_path / "all.npz"))
    (npy := tmp_path / "npy").mkdir()
    for name, array in arrays.items():
        np.save(npy / name, array)
    (splits := tmp_path / "splits").mkdir()
    np.savez(splits / "train.npz", x=IMAGES[:20], y=KINDS[:20])
    np.savez(splits / "test.npz", x=IMAGES[20:], y=KINDS[20:])
    for path in npy, npy / "X_train.npy", splits:
        np.testing.assert_equal(everything(load_dataset(path=path)), wanted)
    (npy / "X_train.npy").write_bytes((npy / "X_train.npy").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"X_train\.npy is damaged"):
        load_dataset(path=npy)
    np.save(npy / "X_train.npy", np.array([{}] * 20))
    with pytest.raises(InputError, match="Python objects"):
        load_dataset(path=npy)
    (npy / "y_train.npy").unlink()
    with pytest.raises(InputError, match="no train labels beside it"):
        load_dataset(path=npy)
