import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from snn_jax.data import live_frame, load_dataset, read_images
from snn_jax.data.evaluation_data import load_test_split
from snn_jax.data.files import find_images
from snn_jax.errors import InputError


def tone(hertz, seconds, rate):
    t = np.arange(round(seconds * rate)) / rate
    return 0.2 * np.sin(2 * np.pi * hertz * t)


def folder(root, rate, pitches=(500, 2000), suffix=".wav"):
    for hertz in pitches:
        (root / str(hertz)).mkdir(parents=True)
        for number in range(5):
            samples = tone(hertz, 0.1 + 0.02 * number, rate)
            soundfile.write(root / str(hertz) / f"{number}{suffix}", samples, rate)
    return root


@pytest.fixture(scope="module")
def telephone(tmp_path_factory):
    return load_dataset(path=folder(tmp_path_factory.mktemp("sound"), 8000))


def test_a_tones_power_lies_in_the_band_of_its_pitch(telephone):
    assert telephone.preprocessing.shape == (1, 40, 1)
    assert telephone.preprocessing.frame_ms == 20
    mel = 2595 * np.log10(1 + np.array([40, 500, 2000, 4000]) / 700)
    bands = np.rint(41 * (mel[1:3] - mel[0]) / (mel[3] - mel[0])) - 1
    frames = telephone.train.first(9)[:, 3, 0, :, 0]
    np.testing.assert_equal(frames.argmax(1), bands[telephone.train.labels])
    np.testing.assert_allclose(np.exp(frames).sum(1), 0.2**2 / 2, rtol=0.01)


@pytest.mark.parametrize(
    ("rate", "channels", "name", "subtype"),
    [(44100, 2, "a.WAV", "PCM_16"), (11025, 1, "a.flac", "PCM_24"), (48000, 3, "a.wav", "FLOAT")],
)
def test_rate_depth_and_channels_change_little(telephone, tmp_path, rate, channels, name, subtype):
    samples = np.random.default_rng(0).normal(0, 0.05, 2480)
    soundfile.write(tmp_path / "0.wav", samples, 8000)
    upsampled = np.tile(resample_poly(samples, rate, 8000)[:, None], channels)
    soundfile.write(tmp_path / name, upsampled, rate, subtype)
    frames = read_images(find_images([tmp_path]), telephone.preprocessing)
    assert frames.shape == (2, 15, 1, 40, 1)
    np.testing.assert_allclose(frames[0, 1:, 0, :-2], frames[1, 1:, 0, :-2], atol=0.1)
    ends = np.rint(np.arange(1, 16) * 0.02 * rate).astype(int)
    heard = soundfile.read(tmp_path / name)[0]
    live = [live_frame(heard[:end], telephone.preprocessing, rate)[0] for end in ends]
    np.testing.assert_allclose(live, frames[1], atol=0.02)


def test_the_top_follows_what_is_heard_and_not_the_rate(telephone, tmp_path):
    narrow = load_dataset(path=folder(tmp_path / "narrow", 44100, suffix=".flac"))
    assert narrow.preprocessing == telephone.preprocessing
    slow = load_dataset(path=tmp_path / "narrow", frame_ms=50).preprocessing
    assert load_dataset(path=tmp_path / "narrow", like=slow).preprocessing == slow
    wide = load_dataset(path=folder(tmp_path / "wide", 44100, (500, 6000)))
    assert wide.preprocessing.top_hz == 8000
    test = load_test_split(folder(tmp_path / "low", 8000, [500]), ["500"], wide.preprocessing)
    np.testing.assert_allclose(test.first(5)[:, :5, 0, 42:], np.log(1e-9), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "seconds", "share", "cause"),
    [
        ("a.wav", 1, 0.5, "cut short"),
        ("a.flac", 3, 0.5, "cut short|cannot be read"),
        ("a.wav", 1, 0, "cannot be read"),
        ("a.wav", 0, 1, "no samples"),
        ("a.wav", 601, 1, "cut it shorter"),
    ],
)
def test_a_cut_empty_or_endless_file_is_named(telephone, tmp_path, name, seconds, share, cause):
    soundfile.write(path := tmp_path / name, tone(300, seconds, 1000), 1000)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*({cause})"):
        read_images([path], telephone.preprocessing)


def test_a_header_of_unknown_length_and_a_very_short_file_are_read(telephone, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(500, 0.005, 8000), 8000)
    content = path.read_bytes()
    path.write_bytes(content[:40] + b"\xff" * 4 + content[44:])
    assert read_images([path], telephone.preprocessing).shape == (1, 1, 1, 40, 1)
