"""Every setting, with its default, the values that it takes and its meaning.

Configs, the command line and the stage functions are all checked against this one table.
"""

from typing import Any, NamedTuple

from snn_jax.core.surrogates import ALPHA
from snn_jax.data import load_dataset
from snn_jax.data.augmentation import AUGMENTATIONS
from snn_jax.data.binning import SENSOR_SIZE
from snn_jax.data.preprocessing import INTERPOLATION, RESIZE, VALUES
from snn_jax.data.scaling import MEAN, STD
from snn_jax.energy import Prices
from snn_jax.kinds import (
    AT_LEAST_ONE,
    BELOW_ONE,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    PRECISION,
    SEED,
    SHARE,
    STEPS,
    TEXT,
    Kind,
    choice,
    number,
    tuple_like,
    whole,
)
from snn_jax.methods.encoders import ENCODERS
from snn_jax.methods.neurons import NEURONS
from snn_jax.methods.neurons.binary import RESET
from snn_jax.models.catalogue import MODELS
from snn_jax.models.vgg import POOL
from snn_jax.simulation.options import GRADIENT, SURROGATE, Rule, Simulation
from snn_jax.tasks import LOSSES

ANN_OPTIMIZERS = ("sgd", "adamw", "muon")
SNN_OPTIMIZERS = ("adam", "amsgrad", "adamw")
SCHEDULES = ("cosine", "constant")
METHODS = ("balance", "balance_stem", "percentile", "least_error", "trained")
CATALOGUES = {catalogue.field: catalogue for catalogue in (NEURONS, ENCODERS, LOSSES)}

FEATURES = tuple_like("(32,'A',64,'A')", lambda x: x == POOL or COUNT.accepts(x))
_DATA = load_dataset.__kwdefaults__ or {}


class Field(NamedTuple):
    default: Any
    kind: Kind
    meaning: str  # as docs/configuration.md shows it


# A stored run lacks later fields, so no default may change.
# A field whose default is None may be left unset.
FIELDS = {
    "seed": Field(
        0,
        SEED,
        "decides the first weights, order, augmentation, dropout and input spikes, and the splits "
        "unless `data.split_seed` is set",
    ),
    "precision": Field(
        "float32",
        PRECISION,
        "the format of the products; membrane potentials, sums and weights stay in float32",
    ),
    "save_seconds": Field(120, NOT_NEGATIVE, "the time between checkpoints"),
    "data.name": Field(
        None, TEXT, "a TFDS data set such as `cifar10`, or [one that is bundled](data.md#by-name)"
    ),
    "data.path": Field(None, TEXT, "your own folder or file, used instead of the name"),
    "data.values": Field(
        _DATA["values"],
        VALUES,
        "`pixels` are 8-bit levels. [`real`](data.md#real-values) takes floats as they are, in "
        "images, signals and tables",
    ),
    "data.label_column": Field(
        None,
        TEXT,
        "the column of [a CSV table](data.md#tables) that holds the labels; unset is the one named "
        "label, class or target, or else the last",
    ),
    "data.time_bins": Field(
        None,
        STEPS,
        "how many frames [a recording](events.md) is cut into, each an equal span of its length; "
        "unset is 10, or the number that binned frames have",
    ),
    "data.sensor_size": Field(
        None, SENSOR_SIZE, "an event camera's (width, height); unset finds it from the recordings"
    ),
    "data.split_seed": Field(
        None, SEED, "decides which examples are trained, validated and tested on; unset is `seed`"
    ),
    "data.image_size": Field(
        None,
        COUNT,
        "the side of a square input; unset keeps the data's size. "
        "For frames it is the longest side that is allowed",
    ),
    "data.crop_fraction": Field(
        _DATA["crop_fraction"],
        number("above 0 and at most 1", lambda x: 0 < x <= 1),
        "the share of an image's short side that testing keeps",
    ),
    "data.interpolation": Field(
        None, INTERPOLATION, "the filter that resizes; unset is a model folder's own, or bilinear"
    ),
    "data.resize": Field(
        None,
        RESIZE,
        "`crop` keeps a picture's proportions and `squash` does not; unset is a model folder's "
        "own, or `crop`",
    ),
    "data.augmentation": Field(
        "crop_flip",
        choice(AUGMENTATIONS),
        "[what training sees](data.md#size-and-channels) of an image",
    ),
    "data.mean": Field(
        0.5,
        MEAN,
        "pixels p become (p/255 − mean) / std, and real values v become (v − mean) / std. Poisson "
        "input needs the result in [−1, 1]. For real values, `None` "
        "[measures it](events.md#what-the-presets-fit)",
    ),
    "data.std": Field(0.5, STD, "see `data.mean`"),
    "data.train_examples": Field(
        None, COUNT, "use only this many training images, drawn evenly across classes"
    ),
    "data.test_examples": Field(None, COUNT, "the same for test images"),
    "data.test_fraction": Field(
        _DATA["test_fraction"],
        number("between 0 and 1", lambda x: 0 < x < 1),
        "the share that is tested on, of data that has no test split",
    ),
    "data.validation_examples": Field(
        _DATA["validation_examples"],
        COUNT,
        "the most images that choose scales and checkpoints; never test images",
    ),
    "model.name": Field(
        "vgg16",
        choice(MODELS),
        "`vgg` is laid out by the next two fields, `compact` [by its input's "
        "shape](events.md#what-the-presets-fit), and `pretrained` is for a network that [comes "
        "from a file](importing.md)",
    ),
    "model.features": Field(
        None,
        FEATURES,
        "for `vgg` and `compact`: the widths of 3×3 convolutions, and `'A'` for a 2×2 average pool",
    ),
    "model.hidden": Field(
        None,
        tuple_like("(256,)", COUNT.accepts),
        "for `vgg` and `compact`: the widths of dense layers",
    ),
    "model.widths": Field(
        None,
        tuple_like("(16,32,64,128)", COUNT.accepts),
        "the channels of a `resnet`'s stages; unset is (64, 128, 256, 512)",
    ),
    "model.dropout": Field(
        0.2,
        BELOW_ONE,
        "after a VGG's convolutions that no pool follows, and within a ResNet's stem and blocks",
    ),
    "model.dense_dropout": Field(0.5, BELOW_ONE, "after dense layers"),
    "model.batch_norm": Field(
        False,
        FLAG,
        "trains the ANN [with batch norm](few-steps.md#training-the-ann-for-few-steps), which is "
        "folded into weights and biases before conversion. It applies to your own module too",
    ),
    "ann.epochs": Field(
        250,
        NOT_NEGATIVE,
        "may be a fraction; 0 trains the SNN [from scratch](own-neuron.md#training-from-scratch), "
        "and `None` [suits the data's size](events.md#what-the-presets-fit)",
    ),
    "ann.batch_size": Field(64, COUNT, "over all devices"),
    "ann.optimizer": Field(
        "sgd",
        choice(ANN_OPTIMIZERS),
        "`sgd`: momentum 0.9, and a tenth of the learning rate at 60, 80 and 90% of the steps. "
        "`adamw`: warm-up and cosine decay. `muon`: as `adamw`, with Muon for convolutions, for "
        "schedules of a few epochs; under Poisson input it needs `ann.noise_steps`",
    ),
    "ann.learning_rate": Field(0.01, POSITIVE, "the peak learning rate"),
    "ann.weight_decay": Field(
        5e-4,
        NOT_NEGATIVE,
        "added to the gradient by `sgd`; decoupled in the others, where 0.05–0.3 is usual. `muon`"
        " decays only kernels",
    ),
    "ann.noise_steps": Field(
        None,
        STEPS,
        "trains on images as noisy as the mean of this many steps of Poisson input; a little "
        "below T suits. Validation and test images stay clean",
    ),
    "ann.label_smoothing": Field(
        0.0, BELOW_ONE, "the share of each target that is spread evenly over the classes"
    ),
    "ann.dense_as_conv": Field(
        False,
        FLAG,
        "trains a VGG's hidden layers as 3×3 convolutions with as many neurons, of stride 2 on a "
        "map larger than 4×4. The run stores them as dense matrices, whose entries fine-tuning "
        "moves freely. Each hidden size must be a multiple of its map's places",
    ),
    "ann.whitening": Field(
        False,
        FLAG,
        "trains the first convolution [on whitened patches](few-steps.md#whitening), which is "
        "folded into its kernel",
    ),
    "ann.levels": Field(
        None,
        STEPS,
        "trains the ANN on [a staircase](few-steps.md#training-the-ann-for-few-steps) of this "
        "many levels in place of ReLU; set it to T",
    ),
    "ann.checkpoint": Field(
        None, TEXT, "a run folder or [a trained network](importing.md) to use instead of training"
    ),
    "ann.init": Field(
        None, TEXT, "the same, but [training goes on from there](importing.md#training-it-further)"
    ),
    "ann.channel_order": Field(
        "rgb",
        choice(("rgb", "bgr")),
        "[the order of the colours](importing.md#pixels-and-classes) that an imported network was "
        "trained on",
    ),
    "snn.timesteps": Field(
        100, STEPS, "T, the number of time steps; under `frames`, `None` is one for each frame"
    ),
    "snn.leak": Field(
        1.0, SHARE, "λ, the share of the membrane potential that a step keeps; 1 is no leak"
    ),
    "snn.encoding": Field(
        Simulation.encoding,
        ENCODERS.kind,
        "`poisson` is rate coding; `direct` feeds the values themselves at every step, "
        "`latency` one spike each, and [`frames`](events.md) input that changes in time. It may "
        "also be [your own](own-neuron.md#an-encoding)",
    ),
    "snn.input_gain": Field(
        Simulation.input_gain,
        AT_LEAST_ONE,
        "Poisson input fires this many times as often, with spikes as many times smaller; see "
        "[Few steps](few-steps.md)",
    ),
    "snn.initial_potential": Field(
        Simulation.initial_potential,
        SHARE,
        "the first membrane potential, as a share of the threshold; 0.5 suits direct input, and "
        "about 0.2 Poisson input",
    ),
    "snn.settling": Field(
        Simulation.settling,
        whole(0),
        "over this many first steps the layers [begin one after another](few-steps.md#settling), "
        "the readout last",
    ),
    "snn.neuron": Field(
        Simulation.neuron,
        NEURONS.kind,
        "`binary` is the paper's, and a [`signed`](importing.md#signed-neurons) one also fires −1. "
        "A [`graded`](graded.md) one fires powers of two, and carries any network. "
        "[The others](own-neuron.md#those-that-come-with-it) take fields, as in "
        "`adaptive(jump=0.3)`. It may also be [your own](own-neuron.md)",
    ),
    "snn.reset": Field(
        Simulation.reset,
        RESET,
        "a spike subtracts the threshold (soft reset), or [sets the membrane potential to "
        "zero](method.md#other-neurons) (hard reset)",
    ),
    "conversion.method": Field(
        None,
        choice(METHODS),
        "`balance`: every layer by Algorithm 1. `balance_stem`: the first three layers, and v = 1"
        " after them, as the paper does for ResNets. `percentile`: from the ANN's activations. "
        "`least_error`: [from those too, for this T](importing.md#signed-neurons). `trained`: a "
        "staircase's own. Unset is `trained` under `ann.levels`, `least_error` for an imported "
        "network, `balance_stem` for a `resnet`, and otherwise `balance`",
    ),
    "conversion.scale": Field(
        None,
        POSITIVE,
        "multiplies the thresholds; unset searches from 1 down to 0.1 for the least validation "
        "loss, but leaves `trained` ones as they are. For graded neurons it searches by "
        "`conversion.tolerance`",
    ),
    "conversion.examples": Field(
        512,
        COUNT,
        "how many training images set the thresholds, and how many validation images the scales",
    ),
    "conversion.percentile": Field(
        99.9,
        number("above 0 and at most 100", lambda x: 0 < x <= 100),
        "of the positive activations, for `percentile`",
    ),
    "conversion.per_channel": Field(False, FLAG, "one threshold per channel, for `percentile`"),
    "conversion.tolerance": Field(
        None,
        POSITIVE,
        "[graded neurons](graded.md#the-tolerance) get the largest steps that keep the outputs' "
        "relative error within this on validation examples; unset is 0.05 for data with labels, "
        "and 0.02 for any other",
    ),
    "conversion.long_timesteps": Field(
        None, STEPS, "also test the unscaled network at this T; 2500 gives the paper's column"
    ),
    "finetune.epochs": Field(
        20,
        NOT_NEGATIVE,
        "may be a fraction; 0 converts only, and `None` [suits the data's size]"
        "(events.md#what-the-presets-fit)",
    ),
    "finetune.batch_size": Field(
        32, COUNT, "over all devices; under `bptt`, memory does not grow with it"
    ),
    "finetune.learning_rate": Field(1e-4, POSITIVE, "the weights' peak learning rate"),
    "finetune.optimizer": Field(
        "adam", choice(SNN_OPTIMIZERS), "the paper's authors use `amsgrad`, as PyTorch has it"
    ),
    "finetune.schedule": Field(
        "cosine", choice(SCHEDULES), "`cosine` warms up and then decays; the paper's is `constant`"
    ),
    "finetune.weight_decay": Field(
        0.0,
        NOT_NEGATIVE,
        "this times each weight is added to its gradient before the optimiser sees it (L2); the "
        "paper's authors use 5e-4. Under `adamw` it is decoupled, and 0.05 is usual",
    ),
    "finetune.clip_norm": Field(
        None, POSITIVE, "a gradient with a larger norm is scaled down to this one"
    ),
    "finetune.label_smoothing": Field(0.0, BELOW_ONE, "as `ann.label_smoothing`"),
    "finetune.loss": Field(
        "cross_entropy",
        LOSSES.kind,
        "`tet` is a loss on every step's logits. It may also be [your own](own-neuron.md#a-loss)",
    ),
    "finetune.gradient": Field(
        Rule.gradient,
        GRADIENT,
        "`bptt` is backpropagation through time, as in the paper; "
        "[`rate`](few-steps.md#the-rate-gradient) goes through firing rates",
    ),
    "finetune.surrogate": Field(
        "stdb", SURROGATE, "[the surrogate gradient](method.md#fine-tuning)"
    ),
    "finetune.alpha": Field(ALPHA, POSITIVE, "the surrogate's height"),
    "finetune.beta": Field(
        None,
        NOT_NEGATIVE,
        "its decay; unset is 0.01 for `stdb`, 1 for `exponential`, π for `arctan` and 2 for "
        "`fast_sigmoid`",
    ),
    "finetune.gate": Field(
        Rule.gate,
        FLAG,
        "no gradient at a saturated neuron, whose membrane potential is at least twice its "
        "threshold; advised for a short T",
    ),
    "finetune.window": Field(
        Rule.window, STEPS, "truncates backpropagation through time to this many steps"
    ),
    "finetune.spike_penalty": Field(
        Rule.spike_penalty,
        NOT_NEGATIVE,
        "adds this times the mean firing rate, in spikes per neuron and step, to the loss",
    ),
    "finetune.spike_budget": Field(
        Rule.spike_budget,
        NOT_NEGATIVE,
        "the spikes per neuron that an image may use before that penalty applies. [Set it with "
        "the penalty](troubleshooting.md#too-many-spikes)",
    ),
    "finetune.learn_thresholds": Field(Rule.learn_thresholds, FLAG, "trains the thresholds too"),
    "finetune.learn_leaks": Field(Rule.learn_leaks, FLAG, "trains the leaks too"),
    "finetune.per_channel_leaks": Field(
        False, FLAG, "with `finetune.learn_leaks`, each channel learns a leak of its own"
    ),
    "finetune.distillation": Field(
        0.0, SHARE, "the share of each target that is the ANN's prediction instead of the label"
    ),
    "finetune.weight_bits": Field(
        None,
        whole(2, 8),
        "fine-tunes and stores the weights [on an integer grid](export.md#training-for-a-chip) of"
        " this many bits",
    ),
    "prices.add": Field(Prices.add, NOT_NEGATIVE, "an addition, in pJ"),
    "prices.mac": Field(Prices.mac, NOT_NEGATIVE, "a multiply-accumulate, in pJ"),
    "prices.byte": Field(Prices.byte, NOT_NEGATIVE, "reading or writing one byte, in pJ"),
    "prices.potential_bytes": Field(
        Prices.potential_bytes, NOT_NEGATIVE, "the size of a membrane potential"
    ),
}
DEFAULTS = {name: field.default for name, field in FIELDS.items()}
# A config may set these to None, and the data then decides them.
FITTED = ("data.mean", "data.std", "ann.epochs", "snn.timesteps", "finetune.epochs")
# A config starts from the paper's schedule of days, and a function from one that suits a notebook.
FUNCTION_DEFAULTS: dict[str, Any] = DEFAULTS | {
    "data.augmentation": "none",
    "ann.optimizer": "adamw",
    "ann.learning_rate": 2e-3,
    "ann.weight_decay": 0.05,
}


def check(section: str, **values: Any) -> dict[str, Any]:
    """Fields of one section, or of none, as plain values. Refuses any that is out of range."""
    checked = {}
    for key, value in values.items():
        name = f"{section}.{key}".lstrip(".")
        unset = value is None and DEFAULTS[name] is None
        checked[key] = None if unset else FIELDS[name].kind.check(name, value)
    return checked
