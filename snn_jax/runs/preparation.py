"""All that a run settles before it writes anything: its data, its network and where that starts."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from snn_jax.data import Dataset, load_dataset
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_module
from snn_jax.graph.network import Network
from snn_jax.interop.importing.sources import in_channel_order, is_trained
from snn_jax.methods import qcfs
from snn_jax.runs import (
    ann_sources,
    build,
    datasets,
    fitting,
    folders,
    imports,
    plausibility,
    run,
    targets,
)
from snn_jax.runs.ann_sources import Found
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.evaluation import evaluate_ann
from snn_jax.stages.training.loop import Log


class Prepared(NamedTuple):
    record: folders.Record
    network: Network
    dataset: Dataset
    found: Found | None  # the ANN, or with `ann.init` its start, unless the run has stored it
    config: ConfigDict  # with a value for each field that was left to the data


def prepare(
    config: ConfigDict, folder: Path, module: Any, load: Callable[..., Dataset] = load_dataset
) -> Prepared:
    """Raises an InputError for whatever would stop the run later."""
    build.simulation(config)  # refuses an unknown neuron before the data is loaded
    if module is not None and not is_trained(module):
        check_module(module)
    devices.check_batches({f"{x}.batch_size": config[x].batch_size for x in ("ann", "finetune")})
    devices.from_first_host(lambda: folders.check_usable(folder, config))
    earlier = folders.shared_record(folder)
    if earlier and "fingerprint" not in earlier:
        raise InputError(f"{folder} was made by snn_jax.save, and has no stages to resume.")
    like, taken = earlier or ann_sources.record_of(config), None
    fitted = (earlier or {}).get("fitted") or fitting.left_to_data(config)
    if config.ann.checkpoint or config.ann.init or is_trained(module):
        named = ann_sources.named_run(config)
        config = fitting.scaled_as(
            config, earlier or (folders.shared_record(named) if named else None)
        )
    stored = bool(run.trained_ann(folder) or run.first_weights(folder))
    if source := ann_sources.open_source(config, folder, module, earlier, stored):
        source = in_channel_order(source, config.ann.channel_order)
        shape, view = source.image_shape, source.view
        dataset = datasets.dataset(config, earlier, shape, imported=True, load=load, view=view)
        taken = imports.take(source, config, dataset, ann_sources.named_path(config))
        if earlier:
            imports.check_unchanged(folder, earlier, taken.origin)
        own, dataset, origin = taken.graph, taken.dataset, taken.origin
    else:
        stored_in = folder if earlier else Path(config.ann.checkpoint or "")
        own = (like and folders.stored_graph(stored_in, like, module)) or module
        if own is None and config.model.name == "pretrained":
            build.network(config, (1, 1, 1), (), None)  # refuses before the data is loaded
        dataset, origin = datasets.dataset(config, like, load=load), (like or {}).get("origin", {})
        if like and like["graph"]:
            dataset = targets.as_recorded(like["graph"], dataset, tuple(like["class_names"]))
    config = fitting.fitted(config, dataset, earlier)
    names, preprocessing = dataset.class_names, dataset.preprocessing
    network = build.network(config, preprocessing.shape, names, own)
    build.check_stages(config, network, dataset)
    record = folders.describe(config, network, names, preprocessing, own_module=own is not None)
    record |= {"fingerprint": folders.fingerprint(dataset)} | ({"origin": origin} if origin else {})
    record |= {"fitted": fitted} if fitted else {}
    if earlier and folders.same_images(earlier, record):
        _check_same_network(folder, earlier, network, dataset)
    found = None
    if not stored:
        if source and taken:
            other = ann_sources.named_run(config)
            warnings = ann_sources.warnings_of(other, record) if other else list(source.warnings)
            found = Found(taken.weights, Log(finished=True), warnings)
        else:
            found = ann_sources.find(config, folder, record, network)
        found = found and _checked(found, config, network, dataset)
    # What a later start could not work out again, without the module or the ANN's source.
    method = build.conversion_method(config, network, imported=bool(origin))
    record["method"] = (earlier or {}).get("method") or method
    record["warnings"] = found.warnings if found else (earlier or {}).get("warnings", [])
    return Prepared(record, network, dataset, found, config)


def _checked(found: Found, config: ConfigDict, network: Network, dataset: Dataset) -> Found:
    if found.log.history:  # a run has trained it, and judges it again
        return found
    weights = qcfs.completed(network, found.weights, dataset.train)
    if dataset.train.has_labels and not config.ann.init:
        network = check_simulation(network, build.simulation(config))  # as it will be tested
        plausibility.check_values(config, network, weights, dataset)
        warnings = plausibility.check_accuracy(config, network, weights, dataset)
        found = found._replace(warnings=found.warnings + warnings)
    return found._replace(weights=weights)


def _check_same_network(
    folder: Path, earlier: folders.Record, network: Network, dataset: Dataset
) -> None:
    """Format 1 has no graph, so there the module must earn what the stored ANN scored."""
    folders.check_same_network(folder, earlier, network)
    if earlier["graph"] or not (saved := Checkpoints(folder / "ann").latest()):
        return
    weights = run.check_weights(saved, "best", network, folder)
    if earlier["own_module"] and saved.notes["history"]:
        then = max(entry["validation_accuracy"] for entry in saved.notes["history"])
        precision, images = earlier["config"].precision, dataset.validation
        now = evaluate_ann(network, weights, images, precision=precision).accuracy
        if abs(now - then) > 0.01 + 1 / len(images):
            change = f"its ANN validated at {then:.1%}, and this module at {now:.1%}"
            raise folders.another_network(folder, change)
