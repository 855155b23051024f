"""The first download and preparation of a TFDS data set, failing early where it cannot work."""

import contextlib
import http.client
import logging
import textwrap
import threading
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 5.0


def prepare(builder: Any, name: str) -> None:
    """Downloads and writes the data set of a `tfds.core.DatasetBuilder`."""
    if builder.MANUAL_DOWNLOAD_INSTRUCTIONS:
        folder = Path(builder.data_dir_root) / "downloads" / "manual"
        if not any(folder.glob("*")):
            raise InputError(
                f"{name!r} must be downloaded by hand into {folder}, or given as image folders in "
                f"data.path. TFDS says: {one_line(builder.MANUAL_DOWNLOAD_INSTRUCTIONS)}"
            )
    elif (url := next(iter(builder.url_infos or ()), None)) and not is_reachable(url):
        raise InputError(
            f"{name!r} is not in {builder.data_dir_root} yet, and its download site "
            f"{urllib.parse.urlsplit(url).hostname} cannot be reached; connect to the internet, "
            "or set data.path to a copy on this machine."
        )
    _import_tensorflow()
    logger.info("Downloading and preparing %s in %s, once.", name, builder.data_dir)
    try:
        builder.download_and_prepare()
    except ImportError:
        raise
    except Exception as error:  # Each data set's own code decides what it raises.
        raise InputError(
            f"TFDS could not prepare {name!r} ({one_line(error)}); try again, "
            "or set data.path to a copy on this machine."
        ) from error


def is_reachable(url: str) -> bool:
    """Whether the server of `url` answers at all in time. TFDS itself retries for minutes."""
    answered = threading.Event()

    def ask() -> None:
        request = urllib.request.Request(url, method="HEAD")
        try:
            urllib.request.urlopen(request, timeout=CONNECT_SECONDS).close()
        except urllib.error.HTTPError as refusal:
            refusal.close()
        except (OSError, http.client.HTTPException):
            return
        answered.set()

    # A socket's timeout does not cover looking up the host's name.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(CONNECT_SECONDS)
    return answered.is_set()


def missing_package(name: str, error: ImportError) -> InputError:
    """The error for a data set that needs packages which are not installed."""
    return InputError(
        f"The data set {name!r} needs TensorFlow Datasets and its helpers ({one_line(error)}); "
        "install snn-jax's `tfds` extra or requirements.txt, or set data.path, or set data.name "
        "to 'fashion_mnist_sample'."
    )


def one_line(text: object) -> str:
    """Shortens one of TFDS's messages, which can fill a screen."""
    return textwrap.shorten(str(text), 300, placeholder=" ...")


def _import_tensorflow() -> None:
    """Finds a missing TensorFlow before the download, and keeps it off the memory of GPUs."""
    import tensorflow as tf

    with contextlib.suppress(RuntimeError):  # The caller already uses TensorFlow.
        tf.config.set_visible_devices([], "GPU")
