import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from snn_jax.data.levels import file_values
from snn_jax.data.pixels import decode_image, drop_unused_colour
from snn_jax.data.preprocessing import Preprocessing, array_pixels
from snn_jax.errors import InputError

RGB = np.random.default_rng(0).integers(0, 256, (5, 7, 3), np.uint8)
GREY = RGB[..., 0]


def read_array(array):
    return array_pixels(np.asarray(array), Preprocessing(5, 7, 3), "it")


def encode(image, format, **options):
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def decode(content):
    return file_values(decode_image(io.BytesIO(content), "it.png"), "it.png", as_saved=False)


@pytest.mark.parametrize(
    "mode, format",
    [
        *[("RGB", format) for format in ("PNG", "BMP", "TIFF", "WEBP", "PPM")],
        *[("RGBA", format) for format in ("PNG", "TIFF", "WEBP")],
        ("CMYK", "TIFF"),
    ],
)
def test_colour_survives_every_lossless_form(mode, format):
    content = encode(Image.fromarray(RGB).convert(mode), format, lossless=True)
    np.testing.assert_array_equal(decode(content), RGB)


@pytest.mark.parametrize("format", ["PNG", "GIF", "BMP"])
def test_palette_is_looked_up(format):
    image = Image.fromarray(np.arange(35, dtype=np.uint8).reshape(5, 7))
    image.putpalette(RGB.tobytes())
    np.testing.assert_array_equal(decode(encode(image, format)), RGB)


@pytest.mark.parametrize(
    "image, format",
    [
        *[(Image.fromarray(GREY).convert(mode), "PNG") for mode in ("L", "LA", "P", "RGB")],
        (Image.fromarray(GREY), "WEBP"),
        (Image.fromarray(GREY.astype(np.uint16) * 257), "PNG"),
        (Image.fromarray(GREY.astype(np.uint16) * 256), "TIFF"),
        (Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")), "TIFF"),
        (Image.fromarray(GREY.astype(np.int32) * 257), "TIFF"),
        (Image.fromarray(GREY.astype(np.float32) / 255), "TIFF"),
    ],
)
def test_grey_survives_every_depth_and_mode(image, format):
    pixels = drop_unused_colour(decode(encode(image, format, lossless=True)))
    np.testing.assert_array_equal(pixels, GREY[..., None], strict=True)


@pytest.mark.parametrize("mode", ["RGB", "CMYK"])
def test_jpeg_keeps_its_colour(mode):
    image = Image.new("RGB", (8, 8), (200, 90, 30)).convert(mode)
    np.testing.assert_allclose(
        decode(encode(image, "JPEG", quality=100))[0, 0], [200, 90, 30], 0, 2
    )


@pytest.mark.parametrize("format", ["PNG", "TIFF", "WEBP", "JPEG"])
def test_exif_rotation_is_undone(format):
    exif = Image.Exif()
    exif[0x0112] = 6
    options = {"quality": 100} if format == "JPEG" else {"lossless": True}
    content = encode(Image.fromarray(np.rot90(GREY)), format, exif=exif, **options)
    np.testing.assert_allclose(decode(content)[..., 0], GREY, 0, 2 * (format == "JPEG"))


def test_transparency_lies_over_white_in_files_and_arrays():
    pixels = np.array([[[10, 20, 30, 255], [10, 20, 30, 0], [0, 0, 0, 51]]] * 2, np.uint8)
    expected = [[[10, 20, 30], [255, 255, 255], [204, 204, 204]]] * 2
    assert decode(encode(Image.fromarray(pixels), "PNG")).tolist() == expected
    assert read_array(pixels[None])[0].tolist() == expected


@pytest.mark.parametrize("content", [b"", b"<html>", encode(Image.fromarray(RGB), "PNG")[:80]])
def test_a_damaged_file_is_named(content):
    with pytest.raises(InputError, match=r"it\.png cannot be read"):
        decode(content)


@pytest.mark.parametrize("side", [9_000, 100_000])
def test_too_many_pixels_are_refused_from_the_header(side):
    content = bytearray(encode(Image.fromarray(GREY), "PNG"))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(InputError, match=r"it\.png has more than 80,000,000 pixels"):
        decode(content)


@pytest.mark.parametrize(
    "array",
    [
        RGB / 255,
        (RGB / 255).astype(np.float16),
        RGB.astype(np.float32),
        RGB.astype(np.int64),
        RGB.astype(np.uint16) * 257,
        RGB.transpose(2, 0, 1),
    ],
)
def test_array_forms_give_the_same_pixels(array):
    np.testing.assert_array_equal(read_array(array[None]), RGB[None], strict=True)


def test_channels_may_be_absent_and_pixels_boolean():
    assert read_array([[[True, False]]]).tolist() == [[[[255], [0]]]]


@pytest.mark.parametrize(
    "array, cause",
    [
        (np.full((1, 5, 5), np.nan), "NaN"),
        (np.full((1, 5, 5), -0.4), "subtracting a mean"),
        (np.full((1, 5, 5), 1.2), "0-1 or 0-255"),
        (np.full((1, 5, 5), 300.0), "0-1 or 0-255"),
        (np.full((1, 5, 5), 256), "0-1 or 0-255"),
        (np.full((1, 5, 5), -3), "0-1 or 0-255"),
        (np.full((1, 5, 5), "a"), "as numbers"),
        (np.zeros((2, 784)), r"\(2, 784\)"),
        (np.zeros((0, 5, 5)), "at least one image"),
        (np.zeros((2, 8, 8, 7)), "7 channel"),
    ],
)
def test_bad_arrays_name_the_cause(array, cause):
    with pytest.raises(InputError, match=cause):
        read_array(array)
