"""Deep spiking neural networks by conversion and spike-timing dependent backpropagation."""

from snn_jax import data, models
from snn_jax.conversion.balancing import balance_thresholds, normalise_weights
from snn_jax.conversion.convert import Conversion, convert
from snn_jax.errors import InputError
from snn_jax.experiment.config import default_config
from snn_jax.experiment.pipeline import train_and_evaluate
from snn_jax.experiment.presets import load_config
from snn_jax.experiment.run import Run, load, save
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Neurons
from snn_jax.interop.importing.sources import import_network
from snn_jax.interop.nir_export import to_nir
from snn_jax.simulation.evaluation import evaluate, evaluate_ann
from snn_jax.simulation.recording import Recording, record
from snn_jax.simulation.simulate import Output, simulate
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.simulation.sweep import Evaluation
from snn_jax.spiking import surrogates
from snn_jax.spiking.neurons import lif
from snn_jax.training.ann import train_ann
from snn_jax.training.finetuning import finetune
from snn_jax.training.loop import Log
from snn_jax.version import __version__

__all__ = [
    "SNN",
    "Conversion",
    "Evaluation",
    "InputError",
    "Log",
    "Network",
    "Neurons",
    "Output",
    "Recording",
    "Rule",
    "Run",
    "Simulation",
    "__version__",
    "balance_thresholds",
    "convert",
    "data",
    "default_config",
    "evaluate",
    "evaluate_ann",
    "finetune",
    "import_network",
    "lif",
    "load",
    "load_config",
    "models",
    "normalise_weights",
    "record",
    "save",
    "simulate",
    "surrogates",
    "to_nir",
    "train_and_evaluate",
    "train_ann",
]
