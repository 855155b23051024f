"""Networks with several outputs come back whole, as an ANN and converted."""

import flax.linen as nn
import jax
import numpy as np
import onnx
import onnxruntime
import pytest
from onnx_builder import Builder

import snn_jax
from snn_jax import InputError, Simulation
from snn_jax.runs.cli import commands

X = np.random.default_rng(0).standard_normal((40, 6, 6, 3), np.float32)
AS_THEY_ARE = {"mean": 0.0, "std": 1.0, "values": "real"}


@pytest.fixture(scope="module")
def detector(tmp_path_factory):
    """Its file, and ONNX Runtime's outputs. The first is large and exact, and the last small."""
    b = Builder(["n", 3, 6, 6])
    first = b.conv("x", 4, (3, 3))
    hidden = b("Relu", first)
    small = b("Mul", b.conv(hidden, 2, (1, 1)), 0.01)
    scores = b("Softmax", b.head(hidden))
    model = b.model(b("Mul", first, 100.0))
    for output in scores, small:
        model.graph.output.extend(b.model(output).graph.output)
    path = tmp_path_factory.mktemp("detector") / "detector.onnx"
    onnx.save(model, path)
    return path, onnxruntime.InferenceSession(path).run(None, {"x": X.transpose(0, 3, 1, 2)})


def errors(outputs, wanted):
    assert type(outputs) is tuple and [y.shape for y in outputs] == [y.shape for y in wanted]
    return [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(outputs, wanted, strict=True)]


def test_each_output_meets_the_tolerance_and_is_stored(detector, tmp_path):
    path, wanted = detector
    network, weights = snn_jax.import_network(path, (6, 6, 3), **AS_THEY_ARE)
    assert max(errors(network.apply(weights, X), wanted)) < 1e-5

    simulation = Simulation(4, "direct", neuron="graded")
    snn = snn_jax.convert(network, weights, simulation, X, tolerance=0.02).snn
    output = snn_jax.simulate(network, snn, simulation, X)
    assert max(errors(output.logits, wanted)) < 0.025
    state = snn_jax.init_state(network, snn, simulation, len(X))
    _, first = snn_jax.step(network, snn, simulation, state, X)
    assert max(errors(first, [y[0] for y in output.logits_by_step])) < 1e-5

    snn_jax.save(tmp_path, network, snn, simulation)
    run = snn_jax.load(tmp_path)
    assert max(errors(run.predict(X), output.logits)) < 1e-3 and not run.class_names
    with pytest.raises(InputError, match="has 3 outputs"):
        snn_jax.to_nir(network, snn, simulation)
    with pytest.raises(InputError, match="has 3 outputs"):
        snn_jax.evaluate(network, snn, simulation, (X, np.arange(len(X)) % 2))


def test_a_dict_keeps_its_order_and_a_rate_code_carries_it():
    def heads(x):
        return {"scores": x, "boxes": [-x[:, 0], x.sum((1, 2, 3))]}

    model = nn.Sequential([nn.Conv(2, (3, 3)), nn.relu, heads])
    model = model.bind(model.init(jax.random.key(0), X))
    wanted = [model(X)["scores"], *model(X)["boxes"]]
    network, weights = snn_jax.import_network(model, (6, 6, 3), **AS_THEY_ARE)
    simulation = Simulation(25, "direct", initial_potential=0.5)
    snn = snn_jax.convert(network, weights, simulation, X, method="least_error", scale=1.0).snn
    assert max(errors(snn_jax.simulate(network, snn, simulation, X).logits, wanted)) < 0.1


@pytest.mark.commands
def test_a_whole_run_uses_no_labels(detector, tmp_path, capsys):
    path, wanted = detector
    np.savez(tmp_path / "data.npz", x=X, y=np.arange(len(X)) % 4)
    config = snn_jax.load_config("pretrained_graded")
    config.data.update(path=str(tmp_path / "data.npz"), **AS_THEY_ARE)
    config.ann.checkpoint = str(path)
    assert snn_jax.train_and_evaluate(config, tmp_path / "run")["converted"]["accuracy"] is None
    assert max(errors(snn_jax.load(tmp_path / "run").predict(X), wanted)) < 0.03
    commands.evaluate([str(tmp_path / "run"), "--json"])
    assert "relative_error" in capsys.readouterr().out

    config.ann.checkpoint, config.ann.init = None, str(path)
    with pytest.raises(InputError, match="has 3 outputs"):
        snn_jax.train_and_evaluate(config, tmp_path / "further")
