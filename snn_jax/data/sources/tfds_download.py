"""The first download and preparation of a TFDS data set, failing early where it cannot work."""

import contextlib
import logging
import re
import socket
import textwrap
import threading
import time
import urllib.parse
from pathlib import Path
from typing import Any

from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 5.0
ANSWER_SECONDS = 30.0
_ATTEMPTS, _PAUSE_SECONDS = 4, 0.3
_RETRIED_STATUSES = (500, 502, 503, 504)
_PORTS = {"http": 80, "https": 443, "ftp": 21}
# TFDS prepares ImageNet from whichever of these it finds, and takes hours over it.
_IMAGENET_ARCHIVE = re.compile(r"ILSVRC2012_img_(?:train|val)\.tar")


def prepare(builder: Any, name: str, downloads: Path) -> None:
    """Writes the data set of a `tfds.core.DatasetBuilder`, keeping its archives in `downloads`."""
    if builder.MANUAL_DOWNLOAD_INSTRUCTIONS:
        _check_manual_files(builder.MANUAL_DOWNLOAD_INSTRUCTIONS, name, downloads / "manual")
    elif _needs_one_site(builder, downloads):  # Known before TensorFlow's slow import.
        _check_site(next(iter(builder.url_infos)), builder, name, downloads)
    _import_tensorflow()
    _check_before_each_download(builder, name, downloads)
    logger.info("Downloading and preparing %s in %s, once.", name, builder.data_dir)
    try:
        builder.download_and_prepare(download_dir=downloads)
    except (ImportError, InputError):
        raise
    except Exception as error:  # Each data set's own code decides what it raises.
        raise InputError(
            f"TFDS could not prepare {name!r} ({one_line(error)}); try again, "
            "or set data.path to a copy on this machine."
        ) from error


def is_reachable(url: str) -> bool:
    """Whether a download of `url` would start. TFDS itself retries for minutes.

    It asks as TFDS does, with a GET through `requests`, so proxies and certificates count alike.

    Raises:
        InputError: The site answers, but its certificate is not trusted.
    """
    import requests

    scheme = urllib.parse.urlsplit(url).scheme
    if scheme not in _PORTS:
        return True
    proxy = requests.utils.select_proxy(url, requests.utils.get_environ_proxies(url))
    if not _accepts_connections(proxy or url):
        return False
    if scheme == "ftp":
        return True
    for attempt in range(_ATTEMPTS):
        time.sleep(attempt * _PAUSE_SECONDS)
        try:
            with requests.get(url, stream=True, timeout=ANSWER_SECONDS) as response:
                if response.status_code not in _RETRIED_STATUSES:
                    return True
        except requests.Timeout:
            break
        except OSError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise InputError(
                    f"The certificate of {urllib.parse.urlsplit(url).hostname} is not trusted; set "
                    "REQUESTS_CA_BUNDLE to your network's certificates, or set data.path."
                ) from error
    return False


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


def _check_manual_files(instructions: str, name: str, folder: Path) -> None:
    missing = sorted(
        {file for file in _IMAGENET_ARCHIVE.findall(instructions) if not (folder / file).exists()}
    )
    if missing or not any(folder.glob("*")):
        lacking = f" It lacks {' and '.join(missing)}." if missing else ""
        raise InputError(
            f"{name!r} must be downloaded by hand into {folder}, or given as image folders in "
            f"data.path.{lacking} TFDS says: {one_line(instructions)}"
        )


def _needs_one_site(builder: Any, downloads: Path) -> bool:
    """Whether all archives that `builder` lists come from one site, and none is here yet."""
    from tensorflow_datasets.core.download.resource import get_dl_fname

    infos = builder.url_infos or {}
    for url, info in infos.items():
        if info.filename and (downloads / "manual" / info.filename).exists():
            return False
        for folder in (downloads, downloads / builder.name):
            if any((folder / get_dl_fname(url, key)).exists() for key in (info.checksum, None)):
                return False
    return len({urllib.parse.urlsplit(url).netloc for url in infos}) == 1


def _check_before_each_download(builder: Any, name: str, downloads: Path) -> None:
    """Only TFDS knows which archives a config needs and lacks, and it has no public hook."""
    make_manager = builder._make_download_manager
    answered = set()

    def make_checking_manager(*args: Any, **kwargs: Any) -> Any:
        manager = make_manager(*args, **kwargs)
        download = manager._download

        def check_and_download(resource: Any) -> Any:
            if (site := urllib.parse.urlsplit(resource.url).netloc) not in answered:
                _check_site(resource.url, builder, name, downloads)
                answered.add(site)
            return download(resource)

        manager._download = check_and_download
        return manager

    builder._make_download_manager = make_checking_manager


def _check_site(url: str, builder: Any, name: str, downloads: Path) -> None:
    if not is_reachable(url):
        file = getattr((builder.url_infos or {}).get(url), "filename", None)
        by_hand = f", or save {url} as {downloads / 'manual' / file}" if file else ""
        raise InputError(
            f"{name!r} is not in {downloads.parent} yet, and its download site "
            f"{urllib.parse.urlsplit(url).hostname} cannot be reached; connect to the internet, "
            f"or set data.path to a copy on this machine{by_hand}."
        )


def _accepts_connections(url: str) -> bool:
    parts = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
    connected = threading.Event()

    def connect() -> None:
        with contextlib.suppress(OSError, ValueError):
            port = parts.port or _PORTS.get(parts.scheme, 1080)
            *_, last = addresses = socket.getaddrinfo(parts.hostname, port, 0, socket.SOCK_STREAM)
            for entry in addresses:
                # A dead IPv6 route must leave time for the IPv4 address behind it.
                seconds = CONNECT_SECONDS if entry is last else CONNECT_SECONDS / len(addresses)
                with contextlib.suppress(OSError):
                    socket.create_connection((str(entry[4][0]), port), seconds).close()
                    connected.set()
                    return

    # A socket's timeout does not cover looking up the host's name.
    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    thread.join(CONNECT_SECONDS)
    return connected.is_set()


def _import_tensorflow() -> None:
    """Finds a missing TensorFlow before the download, and keeps it off the memory of GPUs."""
    import tensorflow as tf

    with contextlib.suppress(RuntimeError):  # The caller already uses TensorFlow.
        tf.config.set_visible_devices([], "GPU")
