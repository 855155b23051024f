import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

from snn_jax import core, lif
from snn_jax.core.neurons import LIF, Cell
from snn_jax.fast.fused import Fused
from snn_jax.methods import surrogates

GOLDEN = json.loads((Path(__file__).parents[1] / "golden" / "lif.json").read_text())


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["surrogate"])
def test_golden_spikes_and_gradients(case):
    surrogate = getattr(core, case["surrogate"])(**case["parameters"])

    def step(state, current):
        return core.lif_step(state, current, case["threshold"], case["leak"], surrogate)

    spikes, backward = jax.vjp(
        lambda currents: jax.lax.scan(step, core.lif_at_rest((5,)), currents)[1],
        jnp.array(case["currents"]),
    )
    np.testing.assert_array_equal(spikes, case["spikes"])
    (gradient,) = backward(jnp.array(case["cotangent"]))
    np.testing.assert_allclose(gradient, case["grad_currents"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("steps", "surrogate"),
    [(1, core.stdb()), (32, surrogates.Gated(core.stdb(beta=0.1))), (7, core.linear())],
    ids=["one step", "gated", "linear"],
)
def test_the_fused_neuron_has_the_steps_state_spikes_and_gradients(steps, surrogate):
    random = np.random.default_rng(steps)
    currents = random.normal(0.4, 0.8, (2, steps, 3, 4)).astype(np.float32)
    cell = Cell(jnp.array([0.7, 1.0, 1.3, 2.0]), jnp.array(0.95), initial_potential=0.5)

    def outcome(neuron):
        def two_blocks(cell, currents):
            state, first, _ = neuron.integrate(
                cell, neuron.at_rest(cell, (3, 4)), currents[0], surrogate
            )
            return neuron.integrate(cell, state, currents[1], surrogate)[:2], first

        results, backward = jax.vjp(two_blocks, cell, currents)
        return results, backward(
            jax.tree.map(lambda x: jnp.cos(jnp.cumsum(1 + 0 * x)).reshape(x.shape), results)
        )

    fused, plain = (jax.jit(outcome, static_argnums=0)(neuron) for neuron in (Fused(), LIF()))
    np.testing.assert_array_equal(fused[0][0][1], plain[0][0][1])
    reference.assert_close(fused, plain, 1e-5)


def test_a_potential_that_equals_the_threshold_does_not_fire():
    thresholds = jnp.arange(1.0, 2000)
    assert not jax.jit(lambda v: lif(jnp.tile(v, (1, 3, 1)), v))(thresholds).any()


def test_an_accelerator_takes_five_steps_with_no_loop(monkeypatch):
    def loops(neuron):
        def spikes(currents):
            cell = Cell(jnp.ones(()), jnp.ones(()))
            return neuron.integrate(cell, neuron.at_rest(cell, (2,)), currents, core.stdb())[
                1
            ].sum()

        lowered = jax.jit(jax.value_and_grad(spikes)).lower(jnp.ones((5, 2)))
        return lowered.as_text().count("stablehlo.while")

    assert loops(LIF()) == loops(Fused()) == 2
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert loops(LIF()) == loops(Fused()) == 0


def test_rate_is_the_current_over_the_threshold_between_silence_and_saturation():
    currents = jnp.broadcast_to(jnp.array([-1.0, 0.0, 0.51, 1.51, 5.0]), (100, 5))
    assert lif(currents, threshold=2.0).sum(0).tolist() == [0, 0, 25, 75, 100]


def test_a_reset_to_zero_fires_every_so_many_whole_steps():
    currents = jnp.broadcast_to(jnp.array([0.0, 0.51, 1.51, 5.0]), (100, 4))
    assert lif(currents, 2.0, reset="zero").sum(0).tolist() == [0, 25, 50, 100]
