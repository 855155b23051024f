"""Video: reading it, the sigma-delta neuron against its equations, and whole runs."""

import json
import shutil
import wave

import av
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from onnx_builder import Builder
from PIL import Image

import snn_jax
from snn_jax import InputError, Network, Simulation
from snn_jax.data import Preprocessing, read_video
from snn_jax.data.video import Clip, find_clips
from snn_jax.energy import Prices
from snn_jax.models import Conv, Dense, flatten
from snn_jax.report import summary
from snn_jax.runs.cli import main
from snn_jax.stages import video
from snn_jax.stages.conversion.graded import snn_of

SIGMA_DELTA = Simulation(1, "direct", neuron="sigma_delta")
SIZE = Preprocessing(16, 32, 3)


def moving_bar(count, seed=0):
    frames = (
        np.random.default_rng(seed).integers(60, 120, (1, 16, 32, 3), np.uint8).repeat(count, 0)
    )
    for t, frame in enumerate(frames):
        frame[2:8, 3 * t % 30 : 3 * t % 30 + 2] = 250, 20, 20
    return frames


def write(path, frames, codec="png", rotation=0, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=10)
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = "rgb24" if codec == "png" else "yuv420p"
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame))))
        container.mux(stream.encode())
    return path


def read(path):
    return np.concatenate(list(read_video(path, SIZE)))


@pytest.mark.parametrize("turns", [0, 1, 2, 3])
def test_a_rotated_clip_is_read_upright(turns, tmp_path):
    frames = moving_bar(3)
    clockwise = np.rot90(frames, -turns, axes=(1, 2))
    assert (read(write(tmp_path / "a.mov", clockwise, rotation=90 * turns)) == frames).all()


def test_numbered_frames_are_read_in_the_order_of_their_numbers(tmp_path):
    frames = moving_bar(12)
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"frame{number}.png")
    assert (read(tmp_path) == frames).all()


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mp4"])
def test_a_truncated_video_gives_its_whole_frames_and_says_so(name, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (40, 16, 32, 3), np.uint8)
    options = {"movflags": "faststart"} if name == "a.mp4" else {}
    whole = write(tmp_path / name, noise, "mpeg4", **options)
    cut = tmp_path / f"cut-{name}"
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size * 2 // 3])
    frames = read(cut)
    assert 5 < len(frames) < 35 and (frames == read(whole)[: len(frames)]).all()
    assert not find_clips(whole)[0].damage
    if name != "a.mkv":  # Its reader drops half a frame without a word.
        assert "cut short" in find_clips(cut)[0].damage


def test_files_with_no_video_are_refused(tmp_path):
    with wave.open(str(tmp_path / "sound.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))
    with av.open(str(tmp_path / "sound.mp4"), "w") as container:
        stream = container.add_stream("aac", rate=8000)
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 2048), np.float32), "fltp", "mono")
        frame.sample_rate = 8000
        container.mux(stream.encode(frame) + stream.encode())
    (tmp_path / "notes.txt").write_text("Some words.\n" * 500)
    (tmp_path / "empty.mp4").touch()
    no_index = write(tmp_path / "no_index.mp4", moving_bar(20), "mpeg4")
    no_index.write_bytes(no_index.read_bytes()[:1000])
    for file in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{file.name} (is|has) no video"):
            read(file)


class Small(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        return Dense(3, use_bias=True)(flatten(jnp.tanh(Conv(2, use_bias=True)(x))))


@pytest.fixture(scope="module")
def small():
    network = Network(Small(), (4, 4, 1), 0.0, 1.0, values="real")
    weights = jax.tree.map(lambda w: w + 0.1, network.init())
    steps = [np.float32([0.3]), np.float32([0.1, 0.2])]
    return network.with_graded(True, True), snn_of(weights, steps, [0 * x for x in steps], 1.0)


def stream(network, snn, frames):
    def take(state, frame):
        return snn_jax.step(network, snn, SIGMA_DELTA, state, frame[None])

    state, outputs = jax.lax.scan(take, snn_jax.init_state(network, snn, SIGMA_DELTA, 1), frames)
    return state, np.asarray(outputs[:, 0])


def test_the_stream_and_its_measures_equal_the_equations(small):
    network, snn = small
    frames = np.random.default_rng(0).normal(0, 0.2, (12, 4, 4, 1)).cumsum(0).astype(np.float32)
    conv, dense = snn.weights["Conv_0"], snn.weights["Dense_0"]
    reach = np.outer([2, 3, 3, 2], [2, 3, 3, 2])[..., None] * 2
    pixels, hidden, outputs, operations = np.zeros((4, 4, 1)), np.zeros((4, 4, 2)), [], []
    for frame in frames:
        first = np.abs(frame - pixels) > 0.3
        pixels = np.where(first, frame, pixels)
        a = np.tanh(Conv(2, use_bias=True).apply({"params": conv}, np.float32(pixels[None]))[0])
        second = np.abs(a - hidden) > [0.1, 0.2]
        hidden = np.where(second, a, hidden)
        outputs.append(hidden.ravel() @ dense["kernel"] + dense["bias"])
        operations.append((first * reach).sum() + 3 * second.sum())
    np.testing.assert_allclose(stream(network, snn, frames)[1], outputs, atol=1e-5)

    clips = [Clip("", lambda: frames, range(12))] * 2  # The second must begin at rest.
    how = network.preprocessing, Prices(), None
    ann, own, _ = video.watch(network, snn, SIGMA_DELTA, clips, *how)
    neurons, sums, tanh, biases = 48 * 10.03, 35 * 5, 32 * 0.23, 35 * 2.53 / 12
    energies = 12.73 * np.array(operations * 2) + neurons + sums + tanh + biases
    np.testing.assert_allclose(own["energy_with_memory_pj_by_frame"], energies)
    assert own["energy_with_memory_pj"] == pytest.approx(energies.mean())
    assert own["effective_energy_pj"] == pytest.approx(4.6 * np.mean(operations))
    assert ann["effective_macs"] == reach.sum() + 3 * 32

    wanted = np.asarray(network.apply(snn.weights, frames))
    error = np.linalg.norm(np.array(outputs) - wanted) / np.linalg.norm(wanted)
    assert own["relative_error"] == pytest.approx(error, rel=1e-4)
    held = np.linalg.norm(wanted[::4].repeat(4, 0) - wanted) / np.linalg.norm(wanted)
    row = {"energy_with_memory_pj": ann["energy_with_memory_pj"] / 4, "relative_error": held}
    assert own["frame_skipping"][3] == pytest.approx({"every": 4, **row}, rel=1e-4)


def test_neither_cuts_nor_rounding_leave_a_lasting_error(small):
    network, snn = small
    fine = snn._replace(thresholds=tuple(1e-5 * x for x in snn.thresholds))
    scenes = np.random.default_rng(0).normal(0, 1, (3, 4, 4, 1)).astype(np.float32)
    scenes[:2] *= 1000  # Each cut between these rounds by more than δ.
    _, outputs = stream(network, fine, np.tile(scenes, (3000, 1, 1, 1)))
    np.testing.assert_allclose(outputs[-1], network.apply(snn.weights, scenes)[2], atol=1e-3)


@pytest.mark.parametrize(
    ("share_at", "factor"),
    [(lambda s: 40 * s**0.8, 0.5), (lambda s: 0.1 * s, 0.5), (lambda s: 0.6 + 2 / s, 2.0)],
)
def test_the_search_uses_nearly_all_of_its_limit(share_at, factor):
    assert 0.95 < share_at(video.search_scale(share_at, factor)) <= 1


def test_a_budget_below_what_the_neurons_cost_gives_the_nearest_scale():
    assert video.search_scale(lambda scale: 1.2 + 1 / scale, 2.0) > 20


@pytest.mark.parametrize(
    ("energy", "error", "words"),
    [
        (110, 0.0, "ANN itself is cheaper"),
        (40, 0.15, "skipping is as good"),
        (40, 0.13, "has 14.0%"),
    ],
)
def test_the_first_lines_give_the_verdict(energy, error, words):
    def row(energy, error, **more):
        return {"energy_with_memory_pj": energy, "relative_error": error, **more}

    skipping = [row(100, 0, every=1), row(50, 0.1, every=2), row(25, 0.2, every=4)]
    converted = row(energy, error, frame_skipping=skipping)
    results = {"title": "", "test_examples": 9, "ann": row(100, 0), "converted": converted}
    assert words in summary.table(results).splitlines()[1]


@pytest.mark.commands
def test_convert_takes_frames_as_a_stream(small):
    network, snn = small
    frames = np.random.default_rng(0).normal(0, 0.2, (60, 4, 4, 1)).cumsum(0).astype(np.float32)
    converted = snn_jax.convert(network, snn.weights, SIGMA_DELTA, frames, tolerance=0.05).snn
    wanted = network.apply(snn.weights, frames)
    error = np.linalg.norm(stream(network, converted, frames)[1] - wanted) / np.linalg.norm(wanted)
    assert 0.04 < error <= 0.05


@pytest.mark.commands
def test_a_detector_with_two_outputs_runs_on_a_folder_of_videos(tmp_path, capsys):
    build = Builder((1, 3, 16, 16))
    hidden = build("Relu", build.conv("x", 8, (3, 3), pads=[1] * 4))
    hidden = build("Add", hidden, build.conv(hidden, 8, (1, 1)))
    outputs = build.conv(hidden, 4, (3, 3)), build("Sigmoid", build.conv(hidden, 1, (1, 1)))
    model = build.model(outputs[0])
    model.graph.output.extend(build.model(outputs[1]).graph.output)
    (tmp_path / "net.onnx").write_bytes(model.SerializeToString())
    videos, folder = tmp_path / "videos", tmp_path / "run"
    videos.mkdir()
    for seed in 0, 1:
        write(videos / f"{seed}.mov", moving_bar(20, seed))
    fields = {"ann.checkpoint": tmp_path / "net.onnx", "data.path": videos, "data.resize": "squash"}
    fields |= {"ann.channel_order": "bgr", "conversion.energy_budget": 0.6}
    main(
        ["--config=video", f"--workdir={folder}", *(f"--config.{k}={v}" for k, v in fields.items())]
    )
    assert "no faster" in capsys.readouterr().out
    assert (folder / "report.html").read_text().count("<img") == 3

    run = snn_jax.load(folder)
    results, how = run.results, (run.network, run.snn, run.simulation)
    (chosen,) = (
        x for x in results["converted"]["search"] if x["scale"] == results["converted"]["scale"]
    )
    assert 0.55 < chosen["energy_ratio"] <= 0.6 and results["test_examples"] == 24
    found, wanted = [], []
    for file in sorted(videos.iterdir()):
        state = snn_jax.init_state(*how, 1)
        for frame in list(read_video(file, run.preprocessing))[8:]:
            state, output = snn_jax.step(*how, state, frame)
            found.append(output)
            wanted.append(run.network.apply(run.snn.weights, frame))
    found, wanted = (map(np.array, zip(*x, strict=True)) for x in (found, wanted))
    errors = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, wanted, strict=True)]
    assert results["converted"]["relative_error"] == pytest.approx(max(errors), rel=1e-3)

    main(["evaluate", str(folder), "--json"])
    again = json.loads(capsys.readouterr().out)["converted"]
    assert again["frame_skipping"] == results["converted"]["frame_skipping"]
    main(["evaluate", str(folder), str(videos / "0.mov"), "--json"])
    assert json.loads(capsys.readouterr().out)["test_examples"] == 20
    assert "relative error" in snn_jax.compare(folder).text()
    with pytest.raises(InputError):
        snn_jax.to_nir(*how)

    (tmp_path / "net.onnx").unlink()
    shutil.rmtree(folder / "snn")
    assert snn_jax.train_and_evaluate(run.config, folder) == results
    write(videos / "1.mov", np.concatenate([moving_bar(19, 1), moving_bar(1, 2)]))
    with pytest.raises(InputError, match="other data"):
        snn_jax.train_and_evaluate(run.config, folder)
