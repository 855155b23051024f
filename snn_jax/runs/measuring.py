"""What `snn-jax evaluate` measures of a finished run, and on which images."""

from pathlib import Path
from typing import Any

from snn_jax.data import Split
from snn_jax.data.evaluation_data import load_test_split
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.runs import build, datasets, folders, identity, targets
from snn_jax.runs.run import Run, check_weights, layer_sizes, trained_ann
from snn_jax.simulation.checks import check_range
from snn_jax.stages.evaluation import SnnTest, measure_ann, measure_snn
from snn_jax.stages.labelled import as_split
from snn_jax.stages.measures import early_stopping, metrics


def measure(folder: Path, run: Run, split: Split, margin: float | None = None) -> dict[str, Any]:
    """With a `margin`, each image stops once its readout leads by that.

    The ANN beside it is the run's own. A folder from `snn_jax.save` has only the SNN's weights,
    and a run from scratch has no ANN.
    """
    network, snn, simulation, config = run.network, run.snn, run.simulation, run.config
    split = as_split(network, split, needs_labels=False)
    check_range(network, simulation, split)
    if margin is not None:
        _check_has_classes(split)
    prices = build.prices(config)
    saved = trained_ann(folders.local_path(folder))
    weights = check_weights(saved, "best", network, folder) if saved else snn.weights
    ann_test, ann = None, {}
    if config.conversion.method != "scratch" and network.targets not in BY_STEP:
        ann_test = measure_ann(network, weights, split, config.precision)
        ann = metrics.of_ann(network, weights, split, ann_test, prices)
    test: SnnTest | early_stopping.Stopped
    if margin is None:
        test = measure_snn(network, snn, simulation, split, config.seed, ann_test, "Evaluating")
    else:
        test = early_stopping.evaluate(network, snn, simulation, split, margin, config.seed)
    bits = config.finetune.weight_bits
    result = metrics.of_snn(network, snn, simulation, split, test, ann_test, prices, bits)
    if margin is not None:
        result["margin"] = margin
    energies = "energy_with_memory_pj", "neurobench_energy_pj", "effective_energy_pj", "energy_pj"
    result |= {f"ann_{key}": ann.get(key) for key in ("accuracy", *energies)}
    return {**result, "test_examples": len(split), "layers": layer_sizes(network)}


def test_split(folder: Path, run: Run, path: str | None) -> Split:
    """The test images at `path`, labelled by the run's class names, or else the run's own."""
    if path:
        split = load_test_split(
            path,
            run.class_names,
            run.preprocessing,
            needs_labels=False,
            label_column=run.config.data.label_column,
        )
        graph = run.network.graph
        if not (split.has_labels and run.class_names):
            split = targets.with_targets(graph, split, split.class_names or ())
            targets.check_size(graph, split)
        return split
    return own_images(folder, run, "test", f"name the images: snn-jax evaluate {folder} DATA")


def chosen_margin(folder: Path, run: Run) -> float:
    """The margin for stopping early, from the run's own validation images."""
    split = own_images(folder, run, "validation", "give --margin in place of --early-stop.")
    _check_has_classes(split := as_split(run.network, split))
    return early_stopping.choose_margin(
        run.network, run.snn, run.simulation, split, run.config.seed
    )


def _check_has_classes(split: Split) -> None:
    if not split.has_labels:
        raise InputError("Stopping early needs one class for each example; evaluate without it.")


def own_images(folder: Path, run: Run, split: str, fix: str) -> Split:
    record = folders.read_record(folders.local_path(folder))
    if "fingerprint" not in record:
        raise InputError(f"{folder} was made by snn_jax.save, and has no {split} images; {fix}")
    if (own := run.config.data.path) and not Path(own).expanduser().exists():
        raise InputError(f"The images of {folder} are no longer at {own}; {fix}")
    dataset = datasets.dataset(run.config, record)
    dataset = targets.as_recorded(run.network.with_graded(False).graph, dataset, run.class_names)
    if not identity.same_data(record, dataset):
        raise InputError(
            f"The images of {folder} have changed, and so has its {split} split; {fix}"
        )
    return getattr(dataset, split)
