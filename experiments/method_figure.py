"""The figure of docs/method.md, drawn from the package's own neuron and surrogate.

python -m experiments.method_figure
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import snn_jax
from snn_jax.report.figures import BLUE, GREY, ORANGE, panels


def draw() -> Figure:
    figure, ((neuron, rate, slope),) = panels(2.6, columns=3, width=8.0)
    steps, current = np.arange(1, 13), 0.29
    spikes = np.asarray(snn_jax.lif(jnp.full(12, current)))
    after = current * steps - spikes.cumsum()
    neuron.plot(np.r_[0, steps.repeat(2)], np.r_[0, np.c_[after + spikes, after].ravel()], c=BLUE)
    neuron.plot(steps[spikes > 0], (after + 1)[spikes > 0], "o", c=ORANGE, ms=4)
    neuron.axhline(1, c=GREY, ls="--", lw=1)
    neuron.set(title="A neuron fires", xlabel="time step", ylabel="membrane potential / v")

    currents = jnp.linspace(-0.3, 1.4, 500)
    rate.plot(currents, jax.nn.relu(currents), c=GREY, ls="--", lw=1, label="ReLU")
    rate.plot(currents, snn_jax.lif(jnp.tile(currents, (8, 1))).mean(0), c=BLUE, label="T=8")
    rate.set(title="Its rate follows a ReLU", xlabel="current / v", ylabel="spikes per step")
    rate.legend(frameon=False)

    pulses, stdb = jnp.zeros(40).at[jnp.array([5, 22])].set(1.2), snn_jax.surrogates.stdb(beta=0.1)
    slope.plot(jnp.diag(jax.jacrev(lambda x: snn_jax.lif(x, surrogate=stdb))(pulses)), c=BLUE)
    slope.plot([5, 22], [0.3, 0.3], "o", c=ORANGE, ms=4)
    slope.set(title="STDB's slope decays", xlabel="time step", ylabel="∂o/∂z, with β = 0.1")
    return figure


if __name__ == "__main__":
    draw().savefig(Path(__file__).parents[1] / "docs" / "method.png", dpi=150)
