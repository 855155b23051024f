"""Why STDB learns sequences badly: python -m experiments.studies.stdb_on_sequences braille.npz

STDB's slope α·exp(−β·Δt) differs from the linear one in two ways. It is 0 until a neuron first
fires, and after that it does not ask how near the potential is to the threshold. Each surrogate
here has one of those traits, both or neither. All fine-tune the same converted network, which is
that of the preset `sequences` without its recurrent weights, and are judged on validation examples.
"""

import sys

import jax.numpy as jnp

import snn_jax
from snn_jax.core.surrogates import linear, stdb
from snn_jax.runs import build, datasets, fitting

EPOCHS = 5
SURROGATES = {
    "linear": linear(),
    "linear, once it has fired": lambda z, dt: linear()(z, dt) * stdb(alpha=1.0)(z, dt),
    "a constant slope": lambda z, dt: jnp.full_like(z, 0.3),
    "STDB": stdb(),
    "STDB with beta=0.5": stdb(beta=0.5),
}


def main(path: str) -> None:
    config = snn_jax.load_config("sequences")
    config.data.update(path=path, validation_examples=800)
    config.snn.neuron = "binary"
    data = datasets.dataset(config)
    config = fitting.fitted(config, data, None)
    network = build.network(config, data.preprocessing, data.class_names, None)
    simulation = build.simulation(config)
    weights, _ = snn_jax.train_ann(network, data, epochs=config.ann.epochs)
    how = {key: config.conversion[key] for key in ("method", "percentile", "scale", "examples")}
    start = snn_jax.convert(network, weights, simulation, data, leak=config.snn.leak, **how).snn
    keys = "optimizer", "learning_rate", "weight_decay", "label_smoothing", "clip_norm"
    recipe = {key: config.finetune[key] for key in keys}

    print(f"{EPOCHS} epochs, and {len(data.validation)} validation examples")
    print(f"{'surrogate':28}accuracy (%)   silent neurons (%)")
    for name, surrogate in SURROGATES.items():
        rule = snn_jax.Rule(surrogate)
        snn, _ = snn_jax.finetune(
            network, start, simulation, data, epochs=EPOCHS, rule=rule, **recipe
        )
        result = snn_jax.evaluate(network, snn, simulation, data.validation)
        silent = jnp.mean(jnp.concatenate(result.activity) == 0)
        print(f"{name:28}{100 * result.accuracy:12.1f}{100 * silent:21.1f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
