import os
import pickle
import shutil
import struct

import numpy as np
import pytest

from snn_jax.data import load_dataset

NAMES = ("ant", "bee", "cat")
IMAGES = np.random.default_rng(0).integers(0, 256, (18, 32, 32, 3), np.uint8)
ROWS = IMAGES.transpose(0, 3, 1, 2).reshape(18, -1)
LABELS = np.arange(18, dtype=np.uint8) % 3
BATCHES = {
    10: {"data_batch_1": slice(0, 6), "data_batch_2": slice(6, 12), "test_batch": slice(12, 18)},
    100: {"train": slice(0, 12), "test": slice(12, 18)},
}


def python2_pickle(rows, labels):
    """A batch as Python 2 wrote it, with text and pixels both as byte strings."""

    def text(value):
        return b"T" + struct.pack("<I", len(value)) + value

    dtype = b"cnumpy\ndtype\n" + text(b"u1") + b"K\0K\1\x87R(K\3" + text(b"|") + b"NNNK\0K\0K\0tb"
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85" + text(b"b")
    array += b"\x87R(K\1M%bM%b\x86" % tuple(struct.pack("<H", size) for size in rows.shape)
    array += dtype + b"\x89" + text(rows.tobytes()) + b"tb"
    numbers = b"](" + b"".join(b"K" + bytes([label]) for label in labels) + b"e"
    return b"\x80\2}(" + text(b"data") + array + text(b"labels") + numbers + b"u."


def save_cifar(root, classes, version):
    folder = root / f"cifar-{classes}-batches"
    folder.mkdir()
    fine = "fine_" if classes == 100 else ""
    for name, part in BATCHES[classes].items():
        if version == "binary":
            coarse = [LABELS[part] * 0] if fine else []
            np.column_stack([*coarse, LABELS[part], ROWS[part]]).tofile(folder / f"{name}.bin")
        elif version == "python2":
            (folder / name).write_bytes(python2_pickle(ROWS[part], LABELS[part]))
        else:
            batch = {b"data": ROWS[part], f"{fine}labels".encode(): list(LABELS[part])}
            (folder / name).write_bytes(pickle.dumps(batch, version))
    if version == "binary":
        names_file = folder / ("fine_label_names.txt" if fine else "batches.meta.txt")
        names_file.write_text("\n".join(NAMES) + "\n\n")
    else:
        meta = {f"{fine}label_names": [name.encode() for name in NAMES]}
        (folder / ("meta" if fine else "batches.meta")).write_bytes(pickle.dumps(meta))
    return folder


def pack(folder):
    return shutil.make_archive(str(folder), "gztar", folder.parent, folder.name)


@pytest.mark.parametrize(
    "classes, version", [(10, "binary"), (100, "binary"), (10, "python2"), (10, 2), (100, 5)]
)
def test_cifar_equals_arrays_packed_or_not(tmp_path, load_arrays, contents, classes, version):
    expected = load_arrays(
        {"x": IMAGES[:12], "y": LABELS[:12], "x_test": IMAGES[12:], "y_test": LABELS[12:]}
    )
    folder = save_cifar(tmp_path, classes, version)
    datasets = [load_dataset(path=str(path)) for path in (folder, pack(folder), tmp_path)]
    shutil.rmtree(folder)
    for dataset in [*datasets, load_dataset(path=str(tmp_path))]:
        assert dataset.class_names == NAMES
        assert contents(dataset) == contents(expected)


def test_a_pickle_runs_no_code(tmp_path, refusal):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    folder = save_cifar(tmp_path, 10, 4)
    (folder / "data_batch_1").write_bytes(pickle.dumps({"data": MakesFolder()}))
    assert "mkdir" in refusal(folder)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("version", ["binary", 4])
def test_cut_and_missing_files_are_named(tmp_path, refusal, version):
    folder = save_cifar(tmp_path, 10, version)
    archive = pack(folder)
    os.truncate(archive, os.path.getsize(archive) - 6)
    assert f"{archive} is damaged" in refusal(archive)
    (batch,) = folder.glob("test_batch*")
    os.truncate(batch, 5000)
    assert str(batch) in refusal(folder)
    batch.unlink()
    assert "no CIFAR test batch" in refusal(folder)


def test_a_gap_in_the_batches_is_refused(tmp_path, refusal):
    folder = save_cifar(tmp_path, 10, "binary")
    (folder / "data_batch_1.bin").unlink()
    assert "lacks data_batch_1" in refusal(folder)


def test_two_downloads_in_one_folder_ask_which(tmp_path, refusal):
    save_cifar(tmp_path, 10, "binary")
    save_cifar(tmp_path, 100, "binary")
    assert "give one of them" in refusal(tmp_path)


def test_an_archive_of_image_folders_asks_to_be_unpacked(tmp_path, save_folder, refusal):
    save_folder(tmp_path / "photos", IMAGES[:2], LABELS[:2])
    assert "unpack it" in refusal(pack(tmp_path / "photos"))
