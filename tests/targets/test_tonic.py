"""A file in SHD's layout, against Tonic's reader and its frames."""

import h5py
import numpy as np
import tonic

from snn_jax.data import load_dataset
from snn_jax.data.evaluation_data import load_test_split


def test_heidelbergs_layout_gives_tonics_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(tonic.datasets.SHD, "download", lambda self: None)
    random = np.random.default_rng(0)
    (folder := tmp_path / "SHD").mkdir()
    for split in "train", "test":
        with h5py.File(folder / f"shd_{split}.h5", "w") as file:
            times = file.create_dataset("spikes/times", (12,), h5py.vlen_dtype(np.float16))
            units = file.create_dataset("spikes/units", (12,), h5py.vlen_dtype(np.uint16))
            for i, count in enumerate(random.integers(500, 3000, 12)):
                times[i] = np.sort(random.uniform(0.01, random.uniform(0.3, 1.2), count))
                units[i] = random.integers(700, size=count)
            file["labels"], file["extra/keys"] = np.arange(12) % 3, [b"zero", b"one", b"two"]
            file["extra/speaker"] = np.zeros(12, int)
    to_frame = tonic.transforms.ToFrame((700, 1, 1), time_window=7000, include_incomplete=True)
    theirs = tonic.datasets.SHD(str(tmp_path), train=False, transform=to_frame)

    dataset = load_dataset(path=folder, frame_ms=7)
    ours = load_test_split(folder, dataset.class_names, dataset.preprocessing)
    assert len(ours) == len(theirs)
    for i, length in enumerate(ours.lengths):
        frames, label = theirs[i]
        np.testing.assert_equal(ours.read([i])[0, :length, :, :, 0], frames)
        assert ours.labels[i] == label

    recordings = tonic.datasets.SHD(str(tmp_path), train=True)
    assert load_dataset(recordings=recordings, frame_ms=7).preprocessing.shape == (1, 700, 1)
