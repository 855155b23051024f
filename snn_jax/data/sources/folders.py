"""Images or recordings in one folder per class, with or without folders for the splits above."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.events import OTHER_FORMATS, read_recording
from snn_jax.data.files import (
    files_under,
    filter_for,
    images_under,
    is_image_name,
    list_folder,
    stamp_of,
    subfolders,
)
from snn_jax.data.pixels import decode_image
from snn_jax.data.source import (
    LabelledImages,
    Listing,
    Reading,
    Recording,
    Source,
    source_from_listings,
    split_in_name,
)
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_DOWNLOAD_STAGES = ("events_np", "extract")  # SpikingJelly keeps a copy of a data set in each.


def has_splits(root: Path) -> bool:
    """Whether `root` holds a folder of training classes."""
    return any(
        split_in_name(folder.name) == "train" and subfolders(folder) for folder in subfolders(root)
    )


def loose_images(folder: Path) -> list[str]:
    """Lists the images directly in `folder`."""
    return [entry.path for entry in list_folder(folder) if is_image_name(entry.name)]


def read(root: Path, reading: Reading) -> Source:
    """Lists `root/<split>/<class>/` or `root/<class>/`, without opening any file."""
    found = _split_folders(root)
    if reading.for_training and "train" not in found:
        raise no_training_split(next(iter(found.values())))
    wanted = {split: found[split] for split in reading.wanted(found)}
    if not reading.needs_labels and any(map(_is_flat, wanted.values())):
        return Source({split: _list_flat(folder) for split, folder in wanted.items()}, ())
    is_example = _filter_for(next(iter(wanted.values())))
    listings = {
        split: _list_split(folder, reading.for_training and split == "train", is_example)
        for split, folder in wanted.items()
    }
    return source_from_listings(
        listings, "classes", root, changes_in_time=is_example is not is_image_name
    )


def list_images(paths: list[str], y: list[Any], root: Path) -> Listing:
    """Image files below `root`, with the class or the value of each."""
    return Listing(
        y,
        read=lambda index: decode_image(paths[index], paths[index]),
        stamp=lambda index: stamp_of(paths[index], root),
    )


def no_training_split(held_out: Path) -> InputError:
    """The error for training on data that has only test or validation images."""
    return InputError(
        f"{held_out.parent} has {held_out.name}/ but no train/; add the training images, "
        f"or set data.path to {held_out} to split those images for training."
    )


def _split_folders(root: Path) -> dict[str, Path]:
    """The folder of each split, or `root` as the only one."""
    named = [folder for folder in subfolders(root) if split_in_name(folder.name)]
    others = [folder for folder in subfolders(root) if folder not in named]
    # Among other classes, a folder of images called "train" shows trains.
    if not named or (others and len(named) == 1 and not subfolders(named[0])):
        if sets := [x for x in others if has_splits(x) or _is_download_stage(x)]:
            raise InputError(
                f"{sets[0]} holds a whole data set, and is no class; set data.path to that folder."
            )
        return {"train": root}
    splits: dict[str, Path] = {}
    for folder in named:
        split = str(split_in_name(folder.name))
        if splits.setdefault(split, folder) != folder:
            raise InputError(f"{splits[split]} and {folder} are both {split} splits; keep one.")
    for folder in others:
        logger.warning("Skipped %s, which is not named train, val or test.", folder)
    return splits


def _is_download_stage(folder: Path) -> bool:
    return folder.name in _DOWNLOAD_STAGES and bool(subfolders(folder))


def _is_flat(folder: Path) -> bool:
    return bool(loose_images(folder)) and not any(map(images_under, subfolders(folder)))


def _list_flat(folder: Path) -> LabelledImages:
    """One split without classes is enough to leave them all without."""
    if not (paths := images_under(folder)):
        raise InputError(f"{folder} holds no images; add some, or remove it.")
    files = list_images(paths, [], folder)
    return LabelledImages(np.zeros(len(paths), np.int32), files.read, False, stamp=files.stamp)


def _filter_for(split: Path) -> Callable[[str], bool]:
    """By the first class that has any. Refuses a split that has none."""
    for class_folder in subfolders(split):
        if is_example := filter_for(files_under(class_folder)):
            return is_example
    file = next(files_under(split), None)
    if file is None or loose_images(split):
        return is_image_name
    if filter_for([file]):
        raise InputError(
            f"{split} holds recordings such as {Path(file).name} outside any class; arrange them "
            "as <class>/<file> inside it. If one file is a whole data set, give that file."
        )
    raise InputError(
        f"{split} holds files such as {Path(file).name}, in no format that is read. Save pictures "
        f"as PNG or JPEG. {OTHER_FORMATS}"
    )


def _list_split(folder: Path, trained: bool, is_example: Callable[[str], bool]) -> Listing:
    in_time = is_example is not is_image_name
    kind = "recordings" if in_time else "images"
    paths: list[str] = []
    class_names: list[str] = []
    skipped = loose_images(folder)
    for class_folder in subfolders(folder):
        files = list(files_under(class_folder))
        own = [file for file in files if is_example(file)]
        if not own and trained:
            raise InputError(f"The class {class_folder} is empty; add {kind} to it or remove it.")
        paths += own
        class_names += [class_folder.name] * len(own)
        skipped += [file for file in files if not is_example(file)]
    if not paths:
        table = "" if in_time else ", or put a CSV table of their names and labels beside it"
        raise InputError(
            f"{folder} has no {kind} in class folders; arrange them as <class>/<file> in it{table}."
        )
    if skipped:
        logger.warning(
            "Skipped %d file(s) that are no class's %s: %s, ...", len(skipped), kind, skipped[0]
        )
    if in_time:
        return Listing(class_names, lambda i: Recording(paths[i], read_recording(paths[i])))
    return list_images(paths, class_names, folder)
