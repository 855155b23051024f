"""HDF5 files of spikes on channels, one for each split, as Heidelberg's SHD and SSC are."""

from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.events import as_events
from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.source import (
    Listing,
    Reading,
    Recording,
    Source,
    files_by_split,
    source_from_listings,
    split_of_file,
)
from snn_jax.errors import InputError

CHANNELS = 700


def recognises(path: Path) -> bool:
    return bool(_files(path)) and not (path.is_dir() and subfolders(path))


def read(path: Path, reading: Reading) -> Source:
    """To train on `shd_train.h5` is to read `shd_test.h5` beside it too."""
    import h5py

    files = _files(path)
    if reading.for_training and path.is_file() and split_of_file(path) == "train":
        stem = path.stem.lower().partition("train")[0]
        others = (x for x in _files(path.parent) if split_of_file(x) in ("test", "validation"))
        files += [file for file in others if file.stem.lower().startswith(stem)]
    by_split = files_by_split(files, path)
    if reading.for_training and "train" not in by_split:
        raise InputError(f"{path} has no file of training examples; add one, such as shd_train.h5.")
    listings, names = {}, []
    for split in reading.wanted(by_split):
        try:
            file = h5py.File(by_split[split], "r")
            listings[split] = _listing(file["spikes/times"], file["spikes/units"], file["labels"])
            if "extra/keys" in file:
                names = file["extra/keys"].asstr("utf-8")[:].tolist()
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{by_split[split]} is damaged, or not laid out as SHD is ({error}); give it "
                "spikes/times, spikes/units and labels, with an entry in each for every example."
            ) from error
    source = source_from_listings(listings, reading.targets, path, changes_in_time=True)
    return source.with_names(names, path) if names and source.class_names else source


def _listing(times: Any, units: Any, labels: Any) -> Listing:
    if not len(times) == len(units) == len(labels):
        raise ValueError("they differ in length")

    def read_one(index: int) -> Recording:
        name = f"Recording {index} of {times.file.filename}"
        try:
            seconds, x = times[index], units[index]
        except OSError as error:
            raise InputError(f"{name} is damaged ({error}); download the file again.") from error
        # They are float16, which cannot count microseconds.
        events = as_events({"t": np.floor(1e6 * np.asarray(seconds, float)), "x": x}, name)
        return Recording(name, events._replace(sensor_size=max(events.sensor_size, (CHANNELS, 1))))

    return Listing(labels[:], read_one)


def _files(path: Path) -> list[Path]:
    files = map(Path, list_folder(path)) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in (".h5", ".hdf5")]
