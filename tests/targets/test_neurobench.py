"""Our effective counts against the `neurobench` package's own."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from flax.traverse_util import flatten_dict

import snn_jax

PYTHON = Path(__file__).parents[2] / ".venv-targets" / "bin" / "python"
MODELS = {
    "vgg": {"features": (4, 4, "A", 8, 8), "hidden": (16, 16)},
    "resnet": {"name": "resnet8", "features": None, "hidden": None, "widths": (4, 8)},
}


@pytest.mark.parametrize("model", MODELS)
def test_effective_counts_agree(model, tiny_config, tiny_dataset, tmp_path):
    tiny_config.model.update(MODELS[model])
    tiny_config.snn.update(encoding="direct", initial_potential=0.5)
    tiny_config.finetune.epochs, tiny_config.conversion.method = 0, "percentile"
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path)
    run = snn_jax.load(tmp_path)
    kernels = flatten_dict(run.snn.weights, sep="/")
    np.savez(
        tmp_path / "network.npz",
        images=run.network.scale(tiny_dataset.test.first(37)),
        thresholds=np.array(run.snn.thresholds),
        **{path.removesuffix("/kernel"): kernel for path, kernel in kernels.items()},
    )
    script = Path(__file__).with_name("count_with_neurobench.py")
    theirs = json.loads(subprocess.check_output([PYTHON, script], cwd=tmp_path).splitlines()[-1])

    assert results["ann"]["effective_macs"] == pytest.approx(
        theirs["ann"]["Effective_MACs"], rel=1e-3
    )
    assert results["ann"]["macs"] == pytest.approx(theirs["ann"]["Dense"], rel=1e-3)
    # A row of ours also holds the shortcut into its layer, which NeuroBench does not count.
    graph, ours = run.network.graph, results["converted"]["costs_by_layer"]
    compared = 0
    for place, layer in zip(graph.neurons, ours, strict=False):
        feeder = graph.nodes[graph.nodes[place].inputs[0]]
        if feeder.name in theirs["snn"] and feeder.is_layer:
            assert layer["effective_synaptic_operations"] == pytest.approx(
                theirs["snn"][feeder.name], rel=2e-3
            )
            compared += layer["effective_synaptic_operations"] > 0
    assert compared >= 3
