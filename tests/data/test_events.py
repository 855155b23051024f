import struct
import tracemalloc

import h5py
import numpy as np
import pytest
from PIL import Image

from snn_jax.data import live_frame, load_dataset, read_images, train_batches
from snn_jax.data.augmentation import shift_in_time
from snn_jax.data.evaluation_data import conform_images, load_test_split
from snn_jax.data.files import find_images
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.scaling import measure_scaling
from snn_jax.data.sources import moving
from snn_jax.errors import InputError

TONIC = np.dtype([("x", "i8"), ("y", "i8"), ("t", "i8"), ("p", "i8")])
WIDTH, HEIGHT, BINS = 9, 6, 4
RELATIVE = {"time_bins": BINS, "frame_ms": "relative"}


def recording(seed, count=200):
    """Unsorted events, of a length and a start that differ between recordings."""
    random = np.random.default_rng(seed)
    events = np.zeros(count, TONIC)
    events["x"], events["y"] = (
        random.integers(WIDTH, size=count),
        random.integers(HEIGHT, size=count),
    )
    events["t"] = 1000 * seed + random.integers(50_000 + 7000 * seed, size=count)
    events["p"] = random.integers(2, size=count)
    return events


def counted_one_by_one(events, bins=BINS):
    frames = np.zeros((bins, HEIGHT, WIDTH, 2), np.float32)
    for x, y, t, p in events.tolist():
        share = (t - events["t"].min()) / np.ptp(events["t"])
        frames[min(int(share * bins), bins - 1), y, x, p] += 1
    return frames


def write_bin(path, events):
    rows = [[x, y, p << 7 | t >> 16, t >> 8 & 255, t & 255] for x, y, t, p in events.tolist()]
    path.with_suffix(".bin").write_bytes(np.array(rows, np.uint8).tobytes())


def write_spikingjelly(path, events):
    np.savez(path, **{field: events[field] for field in "txyp"})


def write_binned(path, events):
    np.savez(path, frames=counted_one_by_one(events).transpose(0, 3, 1, 2))


def aedat_bytes(events):
    """AEDAT 4 without compression: a header, two packets and an index, each a FlatBuffer."""
    text = (
        '<dv version="2.0"><node name="outInfo" path="/outInfo/"><node name="0" path="/outInfo/0/">'
        '<attr key="typeIdentifier" type="string">EVTS</attr><node name="info" path="/info/">'
        f'<attr key="sizeX" type="int">{WIDTH}</attr><attr key="sizeY" type="int">{HEIGHT}</attr>'
        "</node></node></node></dv>"
    ).encode()
    packets = b""
    for part in np.array_split(events, 2):
        body = struct.pack("<I4s3H2xiII", 16, b"EVTS", 6, 8, 4, 8, 4, len(part))
        body += b"".join(struct.pack("<qhh?3x", t, x, y, p) for x, y, t, p in part.tolist())
        packets += struct.pack("<iII", 0, len(body) + 4, len(body)) + body

    def header(index_position):
        table = struct.pack(
            "<I4s5H6xiiqII", 24, b"IOHE", 10, 20, 4, 8, 16, 16, 0, index_position, 4, len(text)
        )
        return b"#!AER-DAT4.0\r\n" + struct.pack("<I", len(table + text) + 1) + table + text + b"\0"

    return header(len(header(0)) + len(packets)) + packets + bytes(8)


def write_aedat(path, events):
    path.with_suffix(".aedat4").write_bytes(aedat_bytes(events))


RECORDINGS = {
    split: [(recording(seed), seed % 2) for seed in seeds]
    for split, seeds in {"train": range(10), "test": range(10, 14)}.items()
}


def write_folder(root, write):
    for split, pairs in RECORDINGS.items():
        for number, (events, label) in enumerate(pairs):
            (folder := root / split.title() / str(label)).mkdir(parents=True, exist_ok=True)
            write(folder / f"{number:05}", events)
    return str(root)


def everything(dataset):
    splits = dataset.train, dataset.validation, dataset.test
    return [array for split in splits for array in (split.first(99), split.labels)]


@pytest.fixture(scope="module")
def from_python():
    return load_dataset(recordings=RECORDINGS, **RELATIVE)


def test_frames_count_each_event_in_its_share_of_the_time(from_python):
    assert from_python.preprocessing.example_shape == (BINS, HEIGHT, WIDTH, 2)
    wanted = {counted_one_by_one(events).tobytes() for events, _ in RECORDINGS["test"]}
    assert {frames.tobytes() for frames in from_python.test.first(4)} == wanted


@pytest.mark.parametrize(
    "write", [write_bin, write_spikingjelly, write_binned, write_aedat, np.save]
)
def test_every_format_gives_the_same_frames(write, from_python, tmp_path):
    dataset = load_dataset(
        path=write_folder(tmp_path, write), **({} if write is write_binned else RELATIVE)
    )
    assert dataset.class_names == ("0", "1")
    np.testing.assert_equal(everything(dataset), everything(from_python))
    wanted = np.stack([counted_one_by_one(x) for x, label in RECORDINGS["test"] if label == 0])
    files = find_images([tmp_path / "Test" / "0"])
    np.testing.assert_equal(read_images(files, dataset.preprocessing), wanted)
    test = load_test_split(str(tmp_path), dataset.class_names, dataset.preprocessing)
    np.testing.assert_equal(test.first(2), wanted)


def lasting(*microseconds, scale=1):
    """Each has an event at either end, and ten between."""
    x, p = np.arange(12) % WIDTH, np.arange(12) % 2
    columns = ([x, x % HEIGHT, scale * (500 + np.linspace(0, t, 12)), p] for t in microseconds)
    return [(np.rec.fromarrays(own, names="x,y,t,p"), i % 2) for i, own in enumerate(columns)]


@pytest.mark.parametrize("scale", [1, 1e-6, 1000])
def test_the_longest_usual_recording_fills_the_frames_in_any_unit(scale):
    train = lasting(*[10_000, 1_000_000] * 6, 60_000_000, scale=scale)
    others = lasting(10_000, 1_000_000, 2_500_000, scale=scale)
    dataset = load_dataset(recordings={"train": train, "validation": others, "test": others})
    assert dataset.preprocessing.frame_ms == pytest.approx(101 * scale)
    assert sorted(dataset.test.lengths) == [1, 10, 25]
    assert dataset.train.lengths.max() == 595
    assert np.nansum(dataset.test.first(3)) == 36
    again = load_dataset(recordings=lasting(*[300] * 5, scale=scale), like=dataset.preprocessing)
    assert again.preprocessing == dataset.preprocessing


def test_frames_of_a_given_length_are_those_of_a_live_stream():
    preprocessing = load_dataset(recordings=RECORDINGS, frame_ms=7).preprocessing
    events = recording(3)
    numbers = (events["t"] - events["t"].min()) // 7000
    wanted = np.zeros((numbers.max() + 1, HEIGHT, WIDTH, 2))
    np.add.at(wanted, (numbers, events["y"], events["x"], events["p"]), 1)
    np.testing.assert_equal(conform_images([events], preprocessing)[0], wanted)
    live = [live_frame(events[numbers == i], preprocessing)[0] for i in range(len(wanted))]
    np.testing.assert_equal(live, wanted)
    assert not live_frame(events[:0], preprocessing).any()
    with pytest.raises(InputError, match="over the limit"):
        conform_images([lasting(1e15)[0][0]], preprocessing)
    with pytest.raises(InputError, match="over the limit"):
        load_dataset(recordings=RECORDINGS, frame_ms=1e-6)
    with pytest.raises(InputError, match="in microseconds"):
        load_dataset(recordings=lasting(*[1e6] * 5, scale=1e-6), frame_ms=7)


@pytest.mark.parametrize("fields", [["t", "x"], ["t", "x", "p"]])
def test_events_with_no_y_are_channels(fields, from_python):
    recordings = changed(lambda events: events[fields])
    cameras = from_python.test.first(4).sum(2)
    wanted = cameras.swapaxes(2, 3) if "p" in fields else cameras.sum(3)
    dataset = load_dataset(recordings=recordings, **RELATIVE)
    np.testing.assert_equal(dataset.test.first(4), wanted.reshape(4, BINS, 1, -1, 1))
    assert load_dataset(recordings=recordings).train.lengths.max() == 100


def test_a_run_that_took_channels_for_a_camera_keeps_its_frames(from_python):
    recorded = Preprocessing(1, WIDTH, 2, values="real", time_bins=BINS)
    dataset = load_dataset(recordings=changed(lambda x: x[["t", "x", "p"]]), like=recorded)
    assert dataset.preprocessing == recorded
    np.testing.assert_equal(dataset.test.first(4), from_python.test.first(4).sum(2, keepdims=True))


def test_heidelbergs_files(tmp_path, refusal):
    for split, count in ("train", 10), ("test", 2):
        with h5py.File(tmp_path / f"shd_{split}.h5", "w") as file:
            times = file.create_dataset("spikes/times", (count,), h5py.vlen_dtype(np.float16))
            units = file.create_dataset("spikes/units", (count,), h5py.vlen_dtype(np.uint16))
            for i in range(count):
                times[i], units[i] = (
                    [0.25, 0.375, 0.5, 1.25][: 3 + i % 2],
                    [5, 6, 6, 699][: 3 + i % 2],
                )
            file["labels"], file["extra/keys"] = np.arange(count) % 2, [b"zero", b"one"]
    for path in tmp_path, tmp_path / "shd_train.h5":
        dataset = load_dataset(path=path, frame_ms=100)
        assert (dataset.class_names, len(dataset.test)) == (("zero", "one"), 2)
    test = load_test_split(tmp_path / "shd_test.h5", ("one", "zero"), dataset.preprocessing)
    assert test.example_shape == (11, 1, 700, 1)
    assert (test.labels.tolist(), test.lengths.tolist()) == ([1, 0], [3, 11])
    assert np.argwhere(test.first(2)[1, :, 0, :, 0]).tolist() == [[0, 5], [1, 6], [2, 6], [10, 699]]
    (tmp_path / "shd_test.h5").write_bytes((tmp_path / "shd_test.h5").read_bytes()[:3000])
    assert "shd_test.h5 is damaged" in refusal(tmp_path)


def test_a_network_of_frames_refuses_images_without_labels(from_python, tmp_path):
    Image.new("L", (WIDTH, HEIGHT)).save(tmp_path / "photo.png")
    names, preprocessing = from_python.class_names, from_python.preprocessing
    with pytest.raises(InputError, match="holds images, and the network takes recordings"):
        load_test_split(str(tmp_path), names, preprocessing, needs_labels=False)


def test_a_network_of_images_without_classes_refuses_recordings(tmp_path):
    path = write_folder(tmp_path, write_bin)
    with pytest.raises(InputError, match="holds recordings, and the network takes images"):
        load_test_split(path, (), Preprocessing(HEIGHT, WIDTH, 1), needs_labels=False)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (0, 1, 4, 2, 3)])
def test_binned_arrays_in_our_layout_and_tonics(order, from_python, tmp_path):
    arrays = {}
    for split, pairs in RECORDINGS.items():
        frames = np.stack([counted_one_by_one(events) for events, _ in pairs])
        arrays |= {f"x_{split}": frames.transpose(order).astype(np.uint8)}
        arrays |= {f"y_{split}": [label for _, label in pairs]}
    np.savez(path := tmp_path / "frames.npz", **arrays)
    np.testing.assert_equal(
        everything(load_dataset(path=path, frames=True)), everything(from_python)
    )
    with pytest.raises(InputError, match="comes binned into 4 frames"):
        load_dataset(path=path, time_bins=3)
    with pytest.raises(InputError, match=r"snn\.encoding=frames"):
        load_dataset(path=path)


def test_an_ambiguous_layout_is_refused_until_the_sensor_is_given(tmp_path):
    np.savez(path := tmp_path / "x.npz", x=np.ones((10, 3, 2, 7, 2)), y=np.arange(10) % 2)
    with pytest.raises(InputError, match=r"sensor_size to \(7,2\) for the first, or to \(2,7\)"):
        load_dataset(path=path, frames=True)
    assert load_dataset(path=path, frames=True, sensor_size=(2, 7)).preprocessing.shape == (7, 2, 2)


def test_sequences_have_a_time_axis_only_when_asked(tmp_path):
    x = np.random.default_rng(0).normal(size=(10, 5, 3)).astype(np.float32)
    np.savez(
        path := tmp_path / "x.npz", x_train=x, y_train=np.arange(10) % 2, x_test=x[:1], y_test=[0]
    )
    np.testing.assert_equal(load_dataset(path=path, frames=True).test.first(1)[0, :, 0, :, 0], x[0])
    assert load_dataset(path=path, values="real").preprocessing.example_shape == (5, 3, 1)


def test_empty_and_crowded_recordings(from_python):
    crowded = np.zeros(70_000, TONIC)
    crowded["t"], crowded["p"] = range(70_000), -1
    frames = conform_images([np.zeros(0, TONIC), crowded], from_python.preprocessing)
    assert frames[1, :, 0, 0, 0].sum() == frames.sum() == 70_000


def test_a_bin_files_overflow_row_moves_later_times(from_python, tmp_path):
    rows = [[1, 1, 0, 0, 0], [2, 2, 0, 8, 0], [0, 240, 0, 0, 0], [3, 3, 128, 0, 0]]
    (path := tmp_path / "a.bin").write_bytes(np.array(rows, np.uint8).tobytes())
    frames = read_images([path], from_python.preprocessing)[0]
    assert np.argwhere(frames).tolist() == [[0, 1, 1, 0], [1, 2, 2, 0], [3, 3, 3, 1]]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cut.bin", bytes(12), "cut short"),
        ("notes.bin", b"some text\n", "it is text"),
        ("noise.bin", bytes(range(255, 5, -1)), "row 254"),
        ("cut.npz", b"PK\3\4" + bytes(40), "cut short"),
        ("old.aedat", b"#!AER-DAT3.1\r\n", "is AEDAT 3.1"),
        ("foreign.aedat4", b"hello", "does not begin"),
        ("cut.aedat4", aedat_bytes(recording(0))[:-900], "cut short"),
        ("headless.aedat4", aedat_bytes(recording(0))[:60], "cut short"),
        ("half.aedat4", aedat_bytes(recording(0))[: -(8 + 12 + 28 + 1600)], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_cut_or_foreign_file_is_named(name, content, cause, tmp_path):
    write_folder(tmp_path, write_bin)
    (tmp_path / "Test" / "1" / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        load_dataset(path=tmp_path)


def test_the_sensors_size_may_be_given_and_shrunk(from_python):
    large = load_dataset(recordings=RECORDINGS, **RELATIVE, sensor_size=(12, 8, 2))
    np.testing.assert_equal(large.test.first(4)[:, :, :HEIGHT, :WIDTH], from_python.test.first(4))
    with pytest.raises(InputError, match="out to x=8 and y=5, beyond a sensor of 8×8"):
        load_dataset(recordings=RECORDINGS, sensor_size=(8, 8))
    small = load_dataset(recordings=RECORDINGS, **RELATIVE, image_size=4)
    sums = from_python.test.first(4).reshape(4, BINS, 2, 3, 3, 3, 2).sum((3, 5))
    np.testing.assert_equal(small.test.first(4), sums)
    np.testing.assert_equal(conform_images(from_python.test.first(4), small.preprocessing), sums)
    with pytest.raises(InputError, match="MiB an example, over the limit"):
        load_dataset(recordings=RECORDINGS, sensor_size=(4000, 4000))


def test_a_set_is_binned_once_and_its_events_are_not_kept():
    class Tonic:
        sensor_size, reads = (WIDTH, HEIGHT, 2), 0

        def __len__(self):
            return 40

        def __getitem__(self, index):
            self.reads += 1
            return recording(index, 20_000), index % 2

    tracemalloc.start()
    dataset = load_dataset(recordings=(recordings := Tonic()))
    peak, reads = tracemalloc.get_traced_memory()[1], recordings.reads
    tracemalloc.stop()
    assert peak < len(recordings) * 20_000 * TONIC.itemsize / 4
    assert dataset.train.first(9).shape == (9, 10, HEIGHT, WIDTH, 2)
    assert recordings.reads == reads


def test_a_shift_moves_all_frames_alike_and_mirrors_none(from_python):
    split = from_python.train.subset(1, seed=0)
    padded = np.pad(split.first(1)[0], [(0, 0), (2, 2), (2, 2), (0, 0)])
    views = [padded[:, y : y + HEIGHT, x : x + WIDTH].tobytes() for y in range(5) for x in range(5)]
    batch, _ = next(train_batches(split, 16, seed=0, augmentation="shift"))
    assert len({views.index(frames.tobytes()) for frames in batch}) > 5


def test_counts_keep_a_mean_of_zero_and_other_values_are_centred():
    assert measure_scaling(np.array([0, 0, 0, 4.0]).reshape(1, 2, 1, 2, 1)) == (0.0, 2.0)
    assert measure_scaling(np.array([1, 10, 3, 12.0]).reshape(1, 2, 1, 2, 1)) == ((2.0, 11.0), 1.0)


def test_only_the_order_tells_the_direction_of_the_synthetic_events():
    image = np.zeros((14, 14), np.uint8)
    image[10, 10] = 64
    turns = [moving.move(image, direction) for direction in range(4)]
    assert len({tuple(sorted(events[["x", "y", "p"]].tolist())) for events in turns}) == 1
    for events, wanted in zip(turns, [(1, 0), (0, 1), (-1, 0), (0, -1)], strict=True):
        left, entered = np.sort(events[events["t"] == 0], order="p")
        assert (entered["x"] - left["x"], entered["y"] - left["y"]) == wanted


def test_a_shift_in_time_keeps_counts_whole_and_interpolates_other_values():
    draws = np.array([[0, 0.875, 0.3]])  # a delay of 1.5 frames
    counts = np.zeros((1, 32, 1, 1, 1), np.float32)
    counts[0, 10] = 1000
    shifted = shift_in_time(counts, draws).ravel()
    assert shifted[11] + shifted[12] == shifted.sum() == 1000
    assert shifted[11] % 1 == 0 and 450 < shifted[11] < 550
    ramp = np.arange(32, dtype=np.float32).reshape(counts.shape) - 0.5
    np.testing.assert_allclose(shift_in_time(ramp, draws).ravel(), (ramp.ravel() - 1.5).clip(-0.5))


def changed(change):
    return {split: [(change(x.copy()), y) for x, y in pairs] for split, pairs in RECORDINGS.items()}


def with_field(field, values):
    def change(events):
        events[field] = values(events[field])
        return events

    return changed(change)


def renamed(*names):
    return changed(lambda events: events.view([(name, "i8") for name in names]))


@pytest.mark.parametrize(
    "recordings",
    [
        with_field("p", lambda p: 2 * p - 1),
        with_field("p", lambda p: p + 1),
        renamed("x", "y", "t", ("p", "on")),
        renamed("x", "y", "timestamp", "polarity"),
    ],
)
def test_other_spellings_of_polarity_and_time(recordings, from_python):
    dataset = load_dataset(recordings=recordings, **RELATIVE)
    np.testing.assert_equal(everything(dataset), everything(from_python))


def test_a_recording_of_one_polarity_keeps_the_training_datas_meaning():
    recordings = with_field("p", lambda p: p + 1)
    events = recordings["test"][0][0]
    frames = conform_images(
        [events[events["p"] == 1]], load_dataset(recordings=recordings).preprocessing
    )
    assert frames.sum((0, 1, 2, 3)).tolist() == [np.sum(events["p"] == 1), 0]


@pytest.mark.parametrize(
    ("recordings", "cause"),
    [
        (with_field("p", lambda p: np.arange(len(p)) % 4), r"polarities \[0, 1, 2, 3\]"),
        (with_field("t", np.zeros_like), "one frame"),
        (with_field("t", lambda t: np.r_[60_000_000, t[1:]]), "t=.* to 60000000.*one frame"),
    ],
)
def test_events_that_counting_would_merge_are_refused_but_a_stored_run_goes_on(
    recordings, cause, from_python
):
    with pytest.raises(InputError, match=rf"Recording \d.*{cause}"):
        load_dataset(recordings=recordings)
    resumed = load_dataset(recordings=recordings, time_bins=BINS, like=from_python.preprocessing)
    assert resumed.test.first(1).sum() == 200


@pytest.mark.parametrize("order", [(0, 2, 3, 4, 1), (0, 2, 1, 3, 4)])
def test_polarities_are_not_taken_for_two_steps(order, tmp_path):
    x = np.ones((10, 5, 2, HEIGHT, WIDTH)).transpose(order)
    np.savez(path := tmp_path / "x.npz", x=x, y=np.arange(10) % 2)
    with pytest.raises(InputError, match="Put time first"):
        load_dataset(path=path, frames=True)
    assert load_dataset(path=path, time_bins=2).preprocessing.time_bins == 2


def test_a_plain_list_of_events_is_no_sequence(from_python):
    def plain(events):
        return np.array(np.sort(events, order="t")[["x", "y", "p", "t"]].tolist(), float)

    with pytest.raises(InputError, match="fromarrays"):
        load_dataset(recordings=changed(plain))
    named = changed(lambda events: np.rec.fromarrays(plain(events).T, names="x,y,p,t"))
    dataset = load_dataset(recordings=named, **RELATIVE)
    np.testing.assert_equal(everything(dataset), everything(from_python))


def test_a_downloads_root_names_the_folder_to_use(tmp_path, refusal):
    write_folder(tmp_path / "extract", write_bin)
    write_folder(tmp_path / "events_np", write_spikingjelly)
    (tmp_path / "download").mkdir()
    assert f"{tmp_path / 'events_np'} holds a whole data set" in refusal(tmp_path)


@pytest.mark.parametrize("suffix", [".dat", ".raw", ".mat", ".txt", ".csv"])
def test_other_formats_are_named_with_a_route(suffix, tmp_path, refusal):
    write_folder(tmp_path, lambda path, _: path.with_suffix(suffix).write_text("1,2,3,1"))
    for message in refusal(tmp_path, frames=True), refusal(tmp_path / "Train", frames=True):
        assert suffix in message and "np.savez(file, t=t" in message


@pytest.mark.parametrize("write", [write_bin, write_spikingjelly, np.save])
def test_a_flat_folder_of_recordings_is_named_as_one(write, tmp_path, refusal):
    write_folder(tmp_path, write)
    assert "holds recordings such as 00000" in refusal(tmp_path / "Train" / "0", frames=True)
