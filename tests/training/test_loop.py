import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from snn_jax import SNN, InputError
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.training import loop, optimizers


def count_up(scores, checkpoints, breaks_at=np.inf):
    """Trains a counter, which validates as `scores[count]`."""

    def step(state, batch):
        count = state.parameters + 1
        return state._replace(parameters=count), jnp.where(count >= breaks_at, jnp.nan, count)

    return loop.fit(
        jnp.zeros(()),
        optax.identity(),
        jax.pmap(step),
        lambda start: (np.zeros(1) for _ in itertools.count(start)),
        lambda count: scores[int(count)],
        loop.Plan("Counting", steps=5, steps_per_epoch=2, validate_every=2),
        checkpoints,
    )


@pytest.mark.parametrize("best", [0, 2, 5])
def test_keeps_what_validated_best_the_start_included(best):
    found, log = count_up({0: 0.1, 2: 0.2, 4: 0.3, 5: 0.1, best: 0.9}, Checkpoints())
    assert found == log.best_step == best
    assert [(entry["step"], entry["loss"]) for entry in log.history] == [
        (0, None),
        (2, 1.5),
        (4, 3.5),
        (5, 5.0),
    ]


def test_a_loss_that_is_not_finite_leaves_the_last_good_checkpoint(tmp_path):
    with pytest.raises(InputError, match=r"step 4.*learning rate"):
        count_up([0.5] * 6, Checkpoints(tmp_path, save_seconds=0), breaks_at=4)
    saved = Checkpoints(tmp_path).latest()
    assert saved.notes["step"] == saved.arrays["state.parameters"] == 3


def test_the_papers_rate_drops_at_60_80_and_90_percent():
    optimizer = optimizers.for_ann("sgd", 0.01, weight_decay=0.0, steps=10)
    state, momentum, rates = optimizer.init(0.0), 0.0, []
    for _ in range(10):
        update, state = optimizer.update(1.0, state, 0.0)
        momentum = 0.9 * momentum + 1
        rates.append(-update / momentum)
    np.testing.assert_allclose(rates, [1e-2] * 6 + [1e-3] * 2 + [1e-4, 1e-5], rtol=1e-4)


def test_thresholds_move_in_proportion_and_leaks_stay_within_one():
    snn = SNN({"w": jnp.ones(())}, (jnp.array([0.1, 10]),), (jnp.array([1, 0.5]),), jnp.zeros(()))
    optimizer = optimizers.for_snn(1e-4, steps=1)
    gradient = jax.tree.map(lambda x: -jnp.ones_like(x), snn)
    update, _ = optimizer.update(gradient, optimizer.init(snn), snn)
    rate = optimizers.NEURON_RATE
    expected = [1e-4, 0.1 * rate, 10 * rate, 0, rate, optimizers.LOGIT_SCALE_RATE]
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(update)), expected, rtol=1e-4)
