"""All that a run settles before it writes anything: its data, its network and where that starts."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from snn_jax.data import Dataset, Preprocessing, load_dataset
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_module
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop.importing.functions import Source
from snn_jax.interop.importing.sources import in_channel_order, is_trained
from snn_jax.methods import qcfs
from snn_jax.runs import (
    ann_sources,
    build,
    datasets,
    fitting,
    folders,
    identity,
    imports,
    run,
    targets,
    video,
)
from snn_jax.runs.ann_sources import AnnSource, File, Found, OtherRun
from snn_jax.runs.experiment import Experiment
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.convert import check_qcfs_start
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.finetune import check_learned_thresholds
from snn_jax.stages.measures.statistics import at_chance
from snn_jax.stages.training.loop import Log

logger = logging.getLogger(__name__)

TRIED_EXAMPLES = 200  # of the training split, on which an imported ANN must beat chance
TOO_FEW = 20  # on fewer a good network may look like chance

Load = Callable[..., Dataset]


def prepare(config: ConfigDict, folder: Path, module: Any, load: Load = load_dataset) -> Experiment:
    """Raises an InputError for whatever would stop the run later."""
    earlier = _earlier_start(config, folder, module)
    if build.simulation(config).is_sigma_delta:
        module, load = video.trained_model(config, module, folder), video.first_frame
    source = ann_sources.locate(config, module, earlier)
    brings_weights = type(source) is not AnnSource
    # The run whose input this one must repeat, and its folder.
    like, home = earlier, folder
    if not earlier and isinstance(source, OtherRun):
        like, home = source.record, source.folder
    if earlier:
        source.check_unchanged(folder, earlier)
    asked = config
    if brings_weights:
        config = fitting.scaled_as(config, like)
    stored = bool(run.trained_ann(folder) or run.first_weights(folder))
    # A run goes on without its source, but a model in memory can only be checked by importing it.
    opened = source.open(config, module) if is_trained(module) or not stored else None
    if opened:
        path = source.path if isinstance(source, File) else None
        scaled_like = like if like and fitting.has_own_units(like) else earlier
        own, weights, dataset, origin = _import(opened, config, scaled_like, path, load)
        if earlier:
            imports.check_unchanged(folder, earlier, origin)
    else:
        own = (like and folders.stored_graph(home, like, module)) or module
        if own is None and config.model.name == "pretrained":
            build.network(config, Preprocessing(1, 1, 1), (), None)  # refuses before loading
        dataset, origin = _as_recorded(config, like, load), (like or {}).get("origin", {})
    if earlier and not identity.same_data(earlier, dataset):
        raise folders.other_data(folder, earlier)
    config = fitting.fitted(config, dataset, earlier)
    names, preprocessing = dataset.class_names, dataset.preprocessing
    network = build.network(config, preprocessing, names, own)
    build.check_stages(config, network, dataset)
    if earlier:
        _check_same_network(folder, earlier, network, dataset)

    found = None
    if opened and not stored:
        found = Found(weights, Log(finished=True), "init" if config.ann.init else "ann")
    elif not stored:
        found = source.read(config, network, dataset)
    if found and not found.log.history:  # No run has trained it, nor judged it.
        found = found._replace(weights=qcfs.completed(network, found.weights, dataset.train))
        _refuse_if_at_chance(config, network, found.weights, dataset)

    from_scratch = not (brings_weights or config.ann.epochs)
    record = folders.describe(config, network, names, preprocessing, own_module=own is not None)
    record["fingerprint"] = identity.fingerprint(dataset)
    record["method"] = build.conversion_method(config, network, bool(origin), from_scratch)
    if origin:
        record["origin"] = origin
    if earlier:  # A later start cannot work these out again, without the module or the source.
        settled = "fitted", "asked", "method", "source", "warnings"
        record |= {key: earlier[key] for key in settled if key in earlier}
    else:
        check_qcfs_start(network, build.simulation(config), record["method"])
        warnings = source.warnings(config, network, dataset)
        record["warnings"] = [*warnings, *opened.warnings] if opened else warnings
        record |= fitting.record_of(asked, dataset) | {"source": source.digest()}
    from_scratch = from_scratch or record["method"] == "scratch"
    train, validation = (
        targets.unlabelled_as(split, config.data.unlabelled_class)
        for split in (dataset.train, dataset.validation)
    )
    dataset = dataclasses.replace(dataset, train=train, validation=validation)
    simulation, is_new = build.simulation(config), not earlier
    return Experiment(
        folder, record, config, dataset, network, simulation, found, from_scratch, is_new
    )


def _earlier_start(config: ConfigDict, folder: Path, module: Any) -> folders.Record | None:
    """The record of the run in `folder`, if it has begun, after the checks that need no data."""
    build.simulation(config)  # refuses an unknown neuron
    if module is not None and not is_trained(module):
        check_module(module)
    devices.check_batches({f"{x}.batch_size": config[x].batch_size for x in ("ann", "finetune")})
    devices.from_first_host(lambda: folders.check_usable(folder, config))
    earlier = folders.shared_record(folder)
    if not earlier:
        check_learned_thresholds(build.rule(config))
    elif "fingerprint" not in earlier:
        raise InputError(f"{folder} was made by snn_jax.save, and has no stages to resume.")
    return earlier


def _import(
    source: Source,
    config: ConfigDict,
    earlier: folders.Record | None,
    path: Path | None,
    load: Load,
) -> imports.Taken:
    source = in_channel_order(source, config.ann.channel_order)
    loaded = datasets.dataset(
        config, earlier, source.image_shape, imported=True, load=load, view=source.view
    )
    taken = imports.take(source, config, loaded, path)
    for guess in taken.origin["assumed"]:
        logger.info("%s", guess)
    if taken.dataset.preprocessing == loaded.preprocessing:
        return taken
    # It takes other channels. A later start loads the images with those, and must see the same.
    record = {
        "preprocessing": dataclasses.asdict(taken.dataset.preprocessing),
        "class_names": taken.dataset.class_names,
        "graph": taken.graph,
        "origin": taken.origin,
    }
    return taken._replace(dataset=_as_recorded(config, record, load))


def _as_recorded(config: ConfigDict, record: folders.Record | None, load: Load) -> Dataset:
    dataset = datasets.dataset(config, record, load=load)
    if record and record["graph"]:
        return targets.as_recorded(record["graph"], dataset, tuple(record["class_names"]))
    return dataset


def _refuse_if_at_chance(
    config: ConfigDict, network: Network, weights: Weights, dataset: Dataset
) -> None:
    may_yet_learn = config.ann.init or (network.time_bins and config.finetune.epochs)
    if may_yet_learn or not dataset.train.has_labels or len(dataset.train) < TOO_FEW:
        return
    network = check_simulation(network, build.simulation(config))  # as it will be tested
    images = dataset.train.subset(TRIED_EXAMPLES, config.seed)
    answers = measure_ann(network, weights, images, config.precision).answers
    if figures := at_chance(answers, images.labels):
        raw = "pixels scaled as (p/255" if network.values == "pixels" else "values scaled as (v"
        raise InputError(
            f"The imported ANN is at chance: {figures}. Check that it was trained on {raw} − "
            f"{config.data.mean}) / {config.data.std} (data.values, data.mean and data.std), and "
            f"on the classes in this order: {', '.join(dataset.class_names[:3])!r:.80}, … To set "
            "another order, name each class by the number of its output. If it was trained on "
            "blue, green and red, set ann.channel_order=bgr."
        )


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
        now = measure_ann(network, weights, images, precision).evaluation.accuracy
        if abs(now - then) > 0.01 + 1 / len(images):
            change = f"its ANN validated at {then:.1%}, and this module at {now:.1%}"
            raise folders.another_network(folder, change)
