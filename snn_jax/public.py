"""The names of `snn_jax`. Its `__init__` hands them on when the first one is used."""

from snn_jax import data, models
from snn_jax.core.neurons import Cell
from snn_jax.core.simulation import Output, State
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import SpikingLayer
from snn_jax.graph.snn import SNN
from snn_jax.interop.importing.sources import import_network
from snn_jax.interop.nir_export import to_nir
from snn_jax.methods import losses, neurons, surrogates
from snn_jax.methods.encoders import Encoder
from snn_jax.methods.neurons.base import Neuron
from snn_jax.runs.comparison import Comparison, compare
from snn_jax.runs.pipeline import train_and_evaluate
from snn_jax.runs.run import Run, load, save
from snn_jax.runs.settings.config import default_config
from snn_jax.runs.settings.files import load_config
from snn_jax.runs.sweeps import sweep
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.simulate import init_state, lif, simulate, step
from snn_jax.stages.conversion.balancing import balance_thresholds
from snn_jax.stages.conversion.normalisation import normalise_weights
from snn_jax.stages.convert import Conversion, convert
from snn_jax.stages.evaluation import Evaluation, Fit, evaluate, evaluate_ann
from snn_jax.stages.finetune import finetune
from snn_jax.stages.measures.recording import Recording, record
from snn_jax.stages.train_ann import train_ann
from snn_jax.stages.training.loop import Log

__all__ = [
    "SNN",
    "Cell",
    "Comparison",
    "Conversion",
    "Encoder",
    "Evaluation",
    "Fit",
    "InputError",
    "Log",
    "Network",
    "Neuron",
    "Output",
    "Recording",
    "Rule",
    "Run",
    "Simulation",
    "SpikingLayer",
    "State",
    "balance_thresholds",
    "compare",
    "convert",
    "data",
    "default_config",
    "evaluate",
    "evaluate_ann",
    "finetune",
    "import_network",
    "init_state",
    "lif",
    "load",
    "load_config",
    "losses",
    "models",
    "neurons",
    "normalise_weights",
    "record",
    "save",
    "simulate",
    "step",
    "surrogates",
    "sweep",
    "to_nir",
    "train_and_evaluate",
    "train_ann",
    "with_neuron_parameters",
]
