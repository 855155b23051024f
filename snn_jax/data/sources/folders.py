"""Image files in one folder per class, with or without folders for the splits above them."""

import logging
from pathlib import Path

import numpy as np

from snn_jax.data.files import images_under, is_image_name, list_folder, stamp_of, subfolders
from snn_jax.data.pixels import decode_image
from snn_jax.data.source import (
    LabelledImages,
    Listing,
    Reading,
    Source,
    source_from_names,
    split_in_name,
)
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)


def has_splits(root: Path) -> bool:
    """Whether `root` holds a folder of training images."""
    return any(
        split_in_name(folder.name) == "train" and subfolders(folder) for folder in subfolders(root)
    )


def loose_images(folder: Path) -> list[str]:
    """Lists the images directly in `folder`."""
    return [entry.path for entry in list_folder(folder) if is_image_name(entry.name)]


def read(root: Path, reading: Reading) -> Source:
    """Lists `root/<split>/<class>/` or `root/<class>/`, without opening any image."""
    found = split_folders(root)
    if reading.for_training and "train" not in found:
        raise no_training_split(next(iter(found.values())))
    wanted = {split: found[split] for split in reading.wanted(found)}
    if not reading.needs_labels and any(map(_is_flat, wanted.values())):
        return Source({split: _list_flat(folder) for split, folder in wanted.items()}, ())
    return source_from_names(
        {
            split: _list_split(found[split], reading.for_training and split == "train")
            for split in reading.wanted(found)
        }
    )


def is_held_out(folder: Path) -> bool:
    """Whether `folder` is named as a test or validation split."""
    return split_in_name(folder.name) in ("test", "validation")


def no_training_split(held_out: Path) -> InputError:
    """The error for training on data that has only test or validation images."""
    return InputError(
        f"{held_out.parent} has {held_out.name}/ but no train/; add the training images, "
        f"or set data.path to {held_out} to split those images for training."
    )


def split_folders(root: Path, quiet: bool = False) -> dict[str, Path]:
    """The folder of each split, or `root` as the only one."""
    named = [folder for folder in subfolders(root) if split_in_name(folder.name)]
    others = [folder for folder in subfolders(root) if folder not in named]
    # Among other classes, a folder of images called "train" shows trains.
    if not named or (others and len(named) == 1 and not subfolders(named[0])):
        return {"train": root}
    splits: dict[str, Path] = {}
    for folder in named:
        split = str(split_in_name(folder.name))
        if splits.setdefault(split, folder) != folder:
            raise InputError(f"{splits[split]} and {folder} are both {split} splits; keep one.")
    for folder in () if quiet else others:
        logger.warning("Skipped %s, which is not named train, val or test.", folder)
    return splits


def _is_flat(folder: Path) -> bool:
    return bool(loose_images(folder)) and not any(map(images_under, subfolders(folder)))


def _list_flat(folder: Path) -> LabelledImages:
    """One split without classes is enough to leave them all without."""
    if not (paths := images_under(folder)):
        raise InputError(f"{folder} holds no images; add some, or remove it.")
    _, read_one, stamp = list_images(paths, [], folder)
    return LabelledImages(np.zeros(len(paths), np.int32), read_one, has_labels=False, stamp=stamp)


def list_images(paths: list[str], class_names: list[str], root: Path) -> Listing:
    """Image files below `root`, with the class of each."""
    return Listing(
        class_names,
        read=lambda index: decode_image(paths[index], paths[index]),
        stamp=lambda index: stamp_of(paths[index], root),
    )


def _list_split(folder: Path, trained: bool) -> Listing:
    paths: list[str] = []
    class_names: list[str] = []
    for class_folder in subfolders(folder):
        images = images_under(class_folder)
        if not images and trained:
            raise InputError(f"The class {class_folder} is empty; add images to it or remove it.")
        if not images:
            logger.warning("The class %s is empty.", class_folder)
        paths += images
        class_names += [class_folder.name] * len(images)
    if not paths:
        raise InputError(
            f"{folder} has no images in class folders; arrange them as <class>/<image> inside it, "
            "or put a CSV table of their names and labels beside it."
        )
    if loose := loose_images(folder):
        logger.warning("Skipped %d image(s) outside any class: %s, ...", len(loose), loose[0])
    return list_images(paths, class_names, folder)
