import dataclasses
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
    "tabs": lambda text: text.replace(",", "\t").encode(),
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
    "plural": lambda text: re.sub(r"(.*),(.*)", r"\2,\1", text).replace("label", "Labels").encode(),
    "unnamed and first": lambda text: (
        re.sub(r"(.*),(.*)", r"\2,\1", text).replace("label", "drink").encode()
    ),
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


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_another_encoding_is_not_guessed(encoding, tmp_path, refusal):
    (tmp_path / "table.csv").write_text(CLEAN, encoding)
    assert "CSV UTF-8" in refusal(tmp_path / "table.csv")


def test_labels_that_could_be_either_column_must_be_named(tmp_path):
    text = "a,species,id\n" + "".join(f"{i % 7},{i % 2},{i}\n" for i in range(60))
    with pytest.raises(InputError, match=r"'a' or 'species'; set data\.label_column"):
        load_text(tmp_path, text)
    with pytest.raises(InputError, match="did you mean 'species'"):
        load_text(tmp_path, text, label_column="specie")
    dataset = load_text(tmp_path, text, label_column="Species")
    assert (dataset.preprocessing.columns, dataset.class_names) == (("a",), ("0", "1"))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("", range(20)),
        ("specimen", range(101, 121)),
        ("no.", np.random.default_rng(0).permutation(20)),
        ("PatientId", range(0, 2000, 100)),
        ("remarks", ["checked"] * 20),
        ("sample", [f"S{number}" for number in range(20)]),
    ],
)
def test_a_column_that_numbers_the_rows_is_no_feature(name, cells, from_npz, tmp_path):
    lines = (f"{a},{b}" for a, b in zip([name, *cells], CLEAN.splitlines(), strict=True))
    np.testing.assert_equal(everything(load_text(tmp_path, "\n".join(lines))), from_npz)


def first_features(*splits):
    return sorted(value for split in splits for value in split.first(99)[:, 0, 0, 0].tolist())


@pytest.mark.parametrize("mark", ".,")
def test_a_column_tells_thousands_from_decimals(mark, tmp_path):
    values = list(range(950, 1250, 5))
    rows = [f"{value:,}\t{value % 2}".replace(",", mark) for value in values]
    dataset = load_text(tmp_path, "\n".join(["a\tlabel", *rows]))
    assert first_features(dataset.train, dataset.validation, dataset.test) == values


def test_no_test_row_is_trained_on(tmp_path):
    rows = [f"{i + 0.5},{i % 2}" for i in range(30)]
    marked = [f"{row},{'train' if i < 20 else 'test'}" for i, row in enumerate(rows)]
    (tmp_path / "train.csv").write_text("\n".join(["a,label", *rows]))
    (tmp_path / "test.csv").write_text("\n".join(["a,label", *rows[20:]]))
    twice = load_dataset(path=tmp_path)
    for dataset in twice, load_text(tmp_path, "\n".join(["a,label,set", *marked])):
        assert first_features(dataset.train, dataset.validation) == list(np.arange(20) + 0.5)
        assert first_features(dataset.test) == list(np.arange(20, 30) + 0.5)


def test_a_run_remembers_its_column_of_labels(tmp_path):
    table = {"age": np.arange(20) + 0.5, "smoker": np.arange(20) // 10, "ill": np.arange(20) % 2}

    def text(*names):
        rows = (",".join(str(table[name][i]) for name in names) for i in range(20))
        return "\n".join([",".join(names), *rows])

    dataset = load_text(tmp_path, text("age", "smoker", "ill"), label_column="ill")
    older = dataclasses.replace(dataset.preprocessing, label_column=None)
    for recorded in dataset.preprocessing, older:
        resumed = load_dataset(path=tmp_path / "table.csv", like=recorded)
        np.testing.assert_equal(everything(resumed), everything(dataset))
        how = str(tmp_path / "new.csv"), dataset.class_names, recorded
        (tmp_path / "new.csv").write_text(text("ill", "age", "smoker"))
        np.testing.assert_equal(load_test_split(*how).labels, table["ill"])
        (tmp_path / "new.csv").write_text(text("age", "smoker"))
        assert not load_test_split(*how, needs_labels=False).has_labels


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "1.0,,tea", "line 22 has an empty cell under 'mass'"),
        (CLEAN + "1.0,nan,tea", "line 22 has 'nan'"),
        (CLEAN + "1.0,2.0,", "line 22 has no label"),
        (CLEAN + "1,5,2,5,tea", "line 22 has more cells"),
        (CLEAN + "1.0,2.0,Tea", "'tea' in line 3 and 'Tea' in line 22"),
        ("a;label\n" + "1,234;p\n2,500;q\n" * 9, "could begin the decimals or part the thousands"),
        ("a,class,target\n" + "1,p,q\n" * 9, "could be its column 'class' or 'target'"),
        ("a\tlabel\n" + "1.234\tp\n995\tq\n" * 9, "could begin the decimals"),
        (CLEAN.replace("tea", '"tea', 1), "line 3 opens a quote"),
        (CLEAN.replace("tea", '"tea', 2), "line 3 opens a quote"),
        (CLEAN.replace("tea", '"black\ntea"', 1) + "1.0,2.0,", "line 23 has no label"),
        ("id,a,label\n" + "1,2,0\n2,3,1\n" * 9 + "Total,45,9", "line 20 sums up"),
        ("a,b,label\n" + "".join(f"({i}.5),1,{i % 2}\n" for i in range(20)), r"has '\(0.5\)'"),
        (
            "a,label\n" + "".join(f"{i},{i % 3},{i % 2}\n" for i in range(20)),
            "column '2' or '3'",
        ),
        ("a,split,label\n" + "1,train,p\n2,dev,q\n" * 9, "line 3 has 'dev'"),
        ("a,b\n" + "1.5,0.5\n2.5,0.25\n" * 9, "no column of classes"),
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


def test_no_test_image_is_trained_on(tmp_path):
    write_images(tmp_path, ["images"])
    rows = [f"{number}.png,{number % 2}" for number in range(20)]
    marked = [f"{row},{'train' if i < 14 else 'test'}" for i, row in enumerate(rows)]
    (tmp_path / "labels.csv").write_text("\n".join(["file,label,split", *marked]))
    by_column = load_dataset(path=tmp_path)
    (tmp_path / "labels.csv").unlink()
    (tmp_path / "train.csv").write_text("\n".join(["file,label", *rows]))
    (tmp_path / "test.csv").write_text("\n".join(["file,label", *rows[14:]]))
    for dataset in by_column, load_dataset(path=tmp_path):
        learned = np.concatenate([dataset.train.first(99), dataset.validation.first(99)])
        assert set(map(bytes, learned)) == set(map(bytes, IMAGES[:14]))
        assert set(map(bytes, dataset.test.first(99))) == set(map(bytes, IMAGES[14:20]))


def test_one_hot_columns_are_not_taken_for_one_label(tmp_path, refusal):
    write_images(tmp_path, ["images"])
    rows = [f"{i}.png,{','.join(map(str, np.eye(3, dtype=int)[i % 3]))}" for i in range(20)]
    (tmp_path / "labels.csv").write_text("\n".join(["file,cat,dog,bird", *rows]))
    assert "'cat', 'dog' or 'bird'" in refusal(tmp_path)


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
    with pytest.raises(InputError, match="no train labels"):
        load_dataset(path=npy)


@pytest.mark.parametrize("slip", ["CAT", "cat.", "ｃａｔ"])
def test_a_label_in_another_spelling_is_no_class_of_its_own(tmp_path, slip):
    labels = [slip, *["cat", "dog"] * 10]
    rows = [f"{i * 7 % 5}.5,{label}" for i, label in enumerate(labels)]
    (tmp_path / "pets.csv").write_text("\n".join(["size,label", *rows]), "utf-8")
    with pytest.raises(InputError, match="line 2"):
        load_dataset(path=str(tmp_path / "pets.csv"), values="real")
