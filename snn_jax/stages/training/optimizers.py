"""The optimisers and their schedules."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from snn_jax.errors import InputError
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN

WARM_UP_STEPS = 20
LOGIT_SCALE_RATE = 1e-2
NEURON_RATE = 3e-3
BETAS = 0.9, 0.999
WIDE = 2048  # inputs to a dense layer


def for_ann(
    name: str, learning_rate: float, weight_decay: float, steps: int
) -> optax.GradientTransformation:
    """`sgd` is the paper's: momentum 0.9, and a tenth of the rate at 60, 80 and 90% of the steps.

    `adamw` warms up for a tenth of the steps and then decays, which suits short schedules.
    `muon` is `adamw`, except that convolutions get orthogonalised updates of the same size, that
    only kernels decay, and that a dense layer's rate falls as WIDE / inputs.
    """
    schedule = _one_cycle(learning_rate, max(1, steps // 10), steps)
    if name == "adamw":
        return optax.adamw(schedule, weight_decay=weight_decay)
    if name == "muon":
        as_matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
        muon = optax.contrib.muon(
            schedule,
            weight_decay=weight_decay,
            adam_weight_decay=weight_decay,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=lambda weights: jax.tree.map(
                lambda w: as_matrix if w.ndim == 4 else None, weights
            ),
        )
        return optax.chain(
            _decaying_only_kernels(muon), optax.stateless_with_tree_map(_slow_if_wide)
        )
    drops = {max(1, round(share * steps)): 0.1 for share in (0.6, 0.8, 0.9)}
    return optax.chain(
        optax.add_decayed_weights(weight_decay),
        optax.sgd(optax.piecewise_constant_schedule(learning_rate, drops), momentum=0.9),
    )


def _decaying_only_kernels(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Under batch norm a kernel's decay sets its learning rate, while a gain's silences neurons."""

    def update(gradient: Any, state: Any, weights: Any = None) -> Any:
        return optimizer.update(gradient, state, jax.tree.map(lambda w: w * (w.ndim > 1), weights))

    return optax.GradientTransformation(optimizer.init, update)


def _slow_if_wide(update: Any, _: Any) -> Any:
    """Adam moves all of a dense neuron's weights alike, so at Muon's rates a wide one would die."""
    return update * min(1, WIDE / len(update)) if update.ndim == 2 else update


def for_snn(
    learning_rate: float,
    steps: int,
    optimizer: str | optax.GradientTransformation = "adam",
    schedule: str = "cosine",
    weight_decay: float = 0.0,
    clip_norm: float | None = None,
) -> optax.GradientTransformation:
    """Adam, AMSGrad or AdamW for all of an SNN's parameters, or one of optax's for its weights.

    The decay is PyTorch's: weight_decay·w is added to each weight's gradient, or under AdamW to
    each kernel's update. Thresholds move in proportion to their size, which differs widely between
    layers, and leaks stay within [0, 1]. Neither moves unless the rule gives it a gradient.
    """

    def apply_rates(direction: SNN, snn: SNN) -> SNN:
        return SNN(
            weights=jax.tree.map(lambda d: -learning_rate * d, direction.weights),
            thresholds=jax.tree.map(
                lambda d, v: -NEURON_RATE * d * v, direction.thresholds, snn.thresholds
            ),
            leaks=jax.tree.map(
                lambda d, leak: jnp.clip(-NEURON_RATE * d, -leak, 1 - leak),
                direction.leaks,
                snn.leaks,
            ),
            log_scale=-LOGIT_SCALE_RATE * direction.log_scale,
        )

    warm_up = min(WARM_UP_STEPS, steps // 2 + 1)
    rate = _one_cycle(1.0, warm_up, steps) if schedule == "cosine" else optax.constant_schedule(1.0)
    scale_by_moments = _scale_by_amsgrad() if optimizer == "amsgrad" else optax.scale_by_adam()
    if optimizer == "adamw":
        decay = optax.add_decayed_weights(weight_decay, mask=_kernels_of)
        scale_by_moments = optax.chain(scale_by_moments, decay)
    ours = optax.chain(
        scale_by_moments,
        optax.scale_by_schedule(rate),
        optax.stateless(apply_rates),  # type: ignore[arg-type]
    )
    if not isinstance(optimizer, str):
        check(optimizer)
        ours = _weights_by(optimizer, others_by=ours)
    if weight_decay and optimizer != "adamw":
        ours = optax.chain(_add_decay(weight_decay), ours)
    return clipped(ours, clip_norm) if clip_norm else ours


def clipped(optimizer: optax.GradientTransformation, norm: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(norm), optimizer)


def _scale_by_amsgrad() -> optax.GradientTransformation:
    """AMSGrad as in PyTorch, which keeps the largest second moment before its bias is corrected.

    optax keeps the largest corrected one, and so never forgets a large first gradient.
    """
    adam = optax.scale_by_adam(b1=BETAS[0], b2=BETAS[1])

    def init(parameters: Any) -> Any:
        return adam.init(parameters), optax.tree.zeros_like(parameters)

    def update(gradient: Any, state: Any, parameters: Any = None) -> Any:
        moments: Any = adam.update(gradient, state[0])[1]
        largest = jax.tree.map(jnp.maximum, state[1], moments.nu)
        first = optax.tree.bias_correction(moments.mu, BETAS[0], moments.count)
        second = optax.tree.bias_correction(largest, BETAS[1], moments.count)
        direction = jax.tree.map(lambda m, v: m / (jnp.sqrt(v) + 1e-8), first, second)
        return direction, (moments, largest)

    return optax.GradientTransformation(init, update)


def _kernels_of(snn: Any) -> Any:
    """True for each matrix or kernel among the weights, a neuron's recurrent ones included."""
    nothing = jax.tree.map(lambda _: False, snn)
    return nothing._replace(weights=jax.tree.map(lambda w: w.ndim > 1, snn.weights))


def _add_decay(weight_decay: float) -> optax.GradientTransformation:
    def add_decay(gradient: SNN, snn: SNN) -> SNN:
        synapses = {name: x for name, x in snn.weights.items() if name != NEURON_PARAMETERS}
        own = {name: gradient.weights[name] for name in synapses}
        decayed = optax.tree.add_scale(own, weight_decay, synapses)
        return gradient._replace(weights={**gradient.weights, **decayed})

    return optax.stateless(add_decay)  # type: ignore[arg-type]


def _weights_by(
    for_weights: optax.GradientTransformation, others_by: optax.GradientTransformation
) -> optax.GradientTransformation:
    def init(snn: Any) -> Any:
        return for_weights.init(snn.weights), others_by.init(snn._replace(weights={}))

    def update(gradient: Any, state: Any, snn: Any = None, **extra: Any) -> Any:
        own = optax.with_extra_args_support(for_weights)
        weights, first = own.update(gradient.weights, state[0], snn.weights, **extra)
        rest, second = others_by.update(
            gradient._replace(weights={}), state[1], snn._replace(weights={})
        )
        return rest._replace(weights=weights), (first, second)

    return optax.GradientTransformationExtraArgs(init, update)


def check(optimizer: Any) -> None:
    """Refuse what cannot make an update from a gradient, the parameters and the loss as `value`."""
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"`optimizer` is a {type(optimizer).__name__}; give one such as optax.adam(1e-3)."
        )
    x, update = {"kernel": jnp.ones((2, 2))}, optax.with_extra_args_support(optimizer).update
    try:
        jax.eval_shape(lambda: update(x, optimizer.init(x), x, value=1.0))
    except Exception as error:  # one that is made for a certain tree may fail here in any way
        if isinstance(error, TypeError) and "required keyword" in str(error):
            raise InputError(
                f"`optimizer` needs more than a gradient and the loss ({error}); "
                "choose another, or write your own loop around snn_jax.simulate."
            ) from error


def _one_cycle(peak: float, warm_up: int, steps: int) -> optax.Schedule:
    return optax.warmup_cosine_decay_schedule(
        peak / warm_up, peak, warm_up, max(steps, warm_up + 1)
    )
