"""A spiking network's accuracy and cost on labelled images, as results.json holds them."""

from pathlib import Path
from typing import Any

from snn_jax.conversion.balancing import paper_thresholds
from snn_jax.data import Split
from snn_jax.data.evaluation_data import load_test_split
from snn_jax.errors import InputError
from snn_jax.experiment import build, folders
from snn_jax.experiment.run import Run, layer_sizes
from snn_jax.graph.network import Network
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.costs import ann_costs, costs
from snn_jax.simulation.evaluation import evaluate_with_pools
from snn_jax.simulation.snn import SNN, Simulation


def summarise(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split,
    seed: int,
    title: str,
    checkpoints: Checkpoints | None = None,
) -> dict[str, Any]:
    """Simulate every image of `split`."""
    test, pooled = evaluate_with_pools(network, snn, simulation, split, seed, title, checkpoints)
    return {
        "accuracy": test.accuracy,
        "timesteps": simulation.timesteps,
        "neuron": simulation.neuron,
        "spikes_per_neuron": [float(counts.mean()) for counts in test.activity],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        **costs(network, simulation, test.input_spikes, test.activity, pooled),
        "accuracy_by_step": test.accuracy_by_step.tolist(),
    }


def measure(run: Run, split: Split) -> dict[str, Any]:
    """What `snn-jax evaluate` reports."""
    return {
        **summarise(run.network, run.snn, run.simulation, split, run.config.seed, "Evaluating"),
        "test_examples": len(split),
        "layers": layer_sizes(run.network),
        "ann_energy_pj": ann_costs(run.network)["energy_pj"],
    }


def test_split(folder: Path, run: Run, path: str | None) -> Split:
    """The test images at `path`, labelled by the run's class names, or else the run's own."""
    if path:
        return load_test_split(path, run.class_names, run.preprocessing)
    record = folders.read_record(folders.local_path(folder))
    fix = f"name the images: snn-jax evaluate {folder} DATA"
    if "fingerprint" not in record:
        raise InputError(f"{folder} was made by snn_jax.save, and has no test images; {fix}")
    if (own := run.config.data.path) and not Path(own).expanduser().exists():
        raise InputError(f"The images of {folder} are no longer at {own}; {fix}")
    dataset = build.dataset(run.config, record)
    if not folders.same_images(record, record | {"fingerprint": folders.fingerprint(dataset)}):
        raise InputError(f"The images of {folder} have changed, and so has its test split; {fix}")
    return dataset.test
