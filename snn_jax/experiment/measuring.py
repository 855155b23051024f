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
from snn_jax.simulation import early_stopping
from snn_jax.simulation.costs import ann_costs, costs, layer_costs, total
from snn_jax.simulation.evaluation import evaluate_with_pools
from snn_jax.simulation.snn import SNN, Simulation
from snn_jax.simulation.sweep import Evaluation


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
    spent = costs(network, simulation, test.input_spikes, test.activity, pooled)
    return {**_activity(snn, simulation, test), **spent}


def measure(run: Run, split: Split, margin: float | None = None) -> dict[str, Any]:
    """What `snn-jax evaluate` reports. With a `margin`, each image stops once it has that."""
    network, simulation, seed = run.network, run.simulation, run.config.seed
    how = network, run.snn, simulation, split
    steps, stopping = float(simulation.timesteps), {}
    if margin is None:
        test, pooled = evaluate_with_pools(*how, seed, "Evaluating")
    else:
        test, pooled, steps, unstopped = early_stopping.evaluate(*how, margin, seed)
        stopping = {"margin": margin, "mean_steps": steps, "accuracy_without_stopping": unstopped}
    layers = layer_costs(network, simulation, test.input_spikes, test.activity, pooled, steps)
    spent, names = total(layers), [*(layer.name for layer in network.layers), "readout"]
    return {
        **_activity(run.snn, simulation, test),
        **spent,
        "energy_delay_pj_steps": spent["energy_pj"] * steps,
        **stopping,
        "test_examples": len(split),
        "layers": layer_sizes(network),
        "costs_by_layer": [{"name": a, **total([b])} for a, b in zip(names, layers, strict=True)],
        "ann_energy_pj": ann_costs(network)["energy_pj"],
    }


def _activity(snn: SNN, simulation: Simulation, test: Evaluation) -> dict[str, Any]:
    return {
        "accuracy": test.accuracy,
        "timesteps": simulation.timesteps,
        "neuron": simulation.neuron,
        "reset": simulation.reset,
        "spikes_per_neuron": [float(counts.mean()) for counts in test.activity],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        "accuracy_by_step": test.accuracy_by_step.tolist(),
    }


def test_split(folder: Path, run: Run, path: str | None) -> Split:
    """The test images at `path`, labelled by the run's class names, or else the run's own."""
    if path:
        return load_test_split(path, run.class_names, run.preprocessing)
    return own_images(folder, run, "test", f"name the images: snn-jax evaluate {folder} DATA")


def chosen_margin(folder: Path, run: Run) -> float:
    """The margin for stopping early, from the run's own validation images."""
    split = own_images(folder, run, "validation", "give --margin in place of --early-stop.")
    return early_stopping.choose_margin(
        run.network, run.snn, run.simulation, split, run.config.seed
    )


def own_images(folder: Path, run: Run, split: str, fix: str) -> Split:
    record = folders.read_record(folders.local_path(folder))
    if "fingerprint" not in record:
        raise InputError(f"{folder} was made by snn_jax.save, and has no {split} images; {fix}")
    if (own := run.config.data.path) and not Path(own).expanduser().exists():
        raise InputError(f"The images of {folder} are no longer at {own}; {fix}")
    dataset = build.dataset(run.config, record)
    if not folders.same_images(record, record | {"fingerprint": folders.fingerprint(dataset)}):
        raise InputError(
            f"The images of {folder} have changed, and so has its {split} split; {fix}"
        )
    return getattr(dataset, split)
