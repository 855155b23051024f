import errno
import itertools
import threading
import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import snn_jax
from snn_jax import SNN, InputError
from snn_jax.runtime import devices, memory, orbax_io, progress
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.stages import train_ann
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.training import loop, optimizers


@pytest.fixture(autouse=True)
def not_a_command(monkeypatch):
    """Whichever tests ran a command in this process before."""
    monkeypatch.setattr(memory, "reusing_freed_memory", lambda: False)


def count_up(scores, checkpoints, breaks_at=np.inf, on_batch=lambda step: None, **plan):
    """Trains a counter, which validates as `scores[count]`."""

    def step(state, batch):
        count = state.parameters + 1
        return state._replace(parameters=count), jnp.where(count >= breaks_at, jnp.nan, count)

    def batches(start):
        for step in itertools.count(start):
            on_batch(step)
            yield np.zeros(1)

    return loop.fit(
        jnp.zeros(()),
        optax.identity(),
        jax.pmap(step, donate_argnums=0),
        batches,
        scores if callable(scores) else lambda count, _: scores[int(count)],
        loop.Plan("Counting", steps=5, steps_per_epoch=2, validate_every=2)._replace(**plan),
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


def interrupt_at(when):
    def on_batch(step):
        if step == when:
            raise KeyboardInterrupt

    return on_batch


def test_ctrl_c_saves_nothing_if_a_queued_step_has_diverged(tmp_path):
    with pytest.raises(InputError, match="step 4"):
        count_up([0.5], Checkpoints(tmp_path), 4, interrupt_at(4), validate_every=9)
    assert Checkpoints(tmp_path).latest() is None


@pytest.mark.parametrize("small_bytes", [0, 1000])
def test_ctrl_c_saves_the_queued_steps_too(tmp_path, monkeypatch, small_bytes):
    monkeypatch.setattr(memory, "SMALL_BYTES", small_bytes)
    scores = [0.1, 0, 0.9, 0, 0.2, 0.3]
    with pytest.raises(KeyboardInterrupt):
        count_up(scores, Checkpoints(tmp_path), on_batch=interrupt_at(3))
    saved = Checkpoints(tmp_path).latest()
    assert saved.notes["step"] == saved.arrays["state.parameters"] == 3
    best, log = count_up(scores, Checkpoints(tmp_path))
    assert (best, log.history) == (2, count_up(scores, Checkpoints())[1].history)


def test_losses_are_read_a_bounded_number_of_steps_late(monkeypatch):
    read, lags, view = [], [], devices.view
    monkeypatch.setattr(devices, "view", lambda x: read.append(x) or view(x))

    def on_batch(step):
        if not step:
            read.clear()
        lags.append(step - len(read))

    count_up([0.5] * 9, Checkpoints(), on_batch=on_batch, steps=8, validate_every=8)
    assert lags == [0, 0, 1, 2, 2, 2, 2, 2]


@pytest.mark.parametrize("every", [1, 2, 5])
def test_seconds_per_step_leave_out_the_first_step_and_validation(monkeypatch, every):
    spent = []
    clock = types.SimpleNamespace(perf_counter=lambda: sum(spent), monotonic=lambda: sum(spent))
    monkeypatch.setattr(loop, "time", clock)

    class Scores:
        def __getitem__(self, _):
            spent.append(50)
            return 0.5

    def on_batch(step):
        spent.append(3 if step else 100)

    _, log = count_up(Scores(), Checkpoints(), on_batch=on_batch, validate_every=every)
    assert log.seconds_per_step == max(log.step_seconds) == 3


@pytest.mark.commands
def test_on_an_accelerator_validation_gets_weights_that_stay_on_the_device(
    tiny_dataset, monkeypatch
):
    def train():
        module = snn_jax.models.VGG(3, (4, "A"), (), 0.0, 0.0)
        network = snn_jax.Network(module, (14, 14, 1), batch_norm=True)
        return snn_jax.train_ann(network, tiny_dataset, epochs=2, whitening=True)

    def measure(network, weights, *others, **options):
        on_device.extend(isinstance(x, jax.Array) for x in jax.tree.leaves(weights))
        return measure_ann(network, weights, *others, **options)

    (expected, log), on_device = train(), []
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(train_ann, "measure_ann", measure)
    weights, same_log = train()
    assert on_device and all(on_device) and same_log.history == log.history
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6), weights, expected)


def test_a_long_validation_goes_on_from_where_it_was_stopped(tmp_path):
    seen = []

    def validate(count, part):
        saved = part.latest()
        for batch in range(saved.notes["done"] if saved else 0, 2):
            seen.append((int(count), batch))
            part.save({"sums": np.zeros(1)}, {"done": batch + 1})
            if seen == [(0, 0)]:
                raise MemoryError
        return 0.5

    with pytest.raises(MemoryError):
        count_up(validate, Checkpoints(tmp_path, save_seconds=0), steps=1)
    count_up(validate, Checkpoints(tmp_path, save_seconds=0), steps=1)
    assert seen == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert not list(tmp_path.glob("validation*"))


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_stage_says_how_long_it_will_take_from_the_steps_it_has_timed(
    on_cpu, monkeypatch, caplog
):
    spent = []
    clock = types.SimpleNamespace(perf_counter=lambda: sum(spent), monotonic=lambda: sum(spent))
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(devices, "on_cpu", lambda: on_cpu)
    caplog.set_level("INFO", "snn_jax")

    def on_batch(step):
        spent.append(30 if step else 1000)  # The first one compiles.

    def validate(*_):
        spent.append(120)
        return 0.5

    with progress.followed_by(600):
        count_up(validate, Checkpoints(), on_batch=on_batch, steps=23, validate_every=2)
    # After step 3 come 20 steps of half a minute, and 11 validations of two minutes.
    (message,) = caplog.messages
    assert "about 32 minutes more" in message and ("no GPU or TPU" in message) == on_cpu
    assert "whole run should take about 42 minutes" in message


@pytest.mark.parametrize(
    "minutes, words",
    [
        (25, "25 minutes"),
        (61, "1 hour"),
        (152, "2 hours and 30 minutes"),
        (178, "3 hours"),
        (3000, "2 days and 2 hours"),
    ],
)
def test_a_forecast_of_hours_is_given_to_ten_minutes(minutes, words):
    assert progress.in_words(60.0 * minutes) == words


class DueOnce(Checkpoints):
    calls = 0

    def due(self):
        self.calls += 1
        return super().due() or self.calls == 2


def test_steps_go_on_during_a_write_which_keeps_the_state_it_was_given(tmp_path, monkeypatch):
    later, written, write = threading.Event(), [], orbax_io.write

    def held_write(path, arrays):
        written.append((later.wait(60), arrays.get("state.parameters")))
        write(path, arrays)

    monkeypatch.setattr(orbax_io, "write", held_write)
    count_up([0.5] * 6, DueOnce(tmp_path), on_batch=lambda step: step == 4 and later.set())
    assert written == [(True, 1), (True, 5), (True, None)]


def test_a_failed_background_write_stops_the_training(tmp_path, monkeypatch):
    def full(*_):
        monkeypatch.undo()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(orbax_io, "write", full)
    with pytest.raises(InputError, match="No space left"):
        count_up([0.5] * 6, DueOnce(tmp_path))


@pytest.mark.parametrize(
    ("scores", "examples", "stops_at"),
    [
        ([0.8, 0.1, 0.1, 0.9, 0.9], 1000, 2),
        ([0.8, 0.9, 0.3, 0.1, 0.1], 1000, 3),
        ([0.8, 0.1, 0.8, 0.1, 0.8], 1000, 4),  # never twice in a row
        ([0.8, 0.7, 0.6, 0.6, 0.6], 1000, 4),  # not far below
        ([0.8, 0.1, 0.3, 0.5, 0.9], 1000, 4),  # recovering
        ([0.3, 0.1, 0.1, 0.1, 0.1], 20, 4),  # within sampling error
        ([0.8, 0.8, 0.8, 0.1, 0.1], 1000, 4),  # nothing left to stop
    ],
)
def test_stops_early_only_after_a_clear_collapse(scores, examples, stops_at, caplog):
    plan = {"steps": 4, "validate_every": 1, "validation_examples": examples}
    best, log = count_up(scores, Checkpoints(), stop_on_collapse=True, **plan)
    assert (log.step, log.finished) == (stops_at, True)
    assert log.collapsed == ("collapsed" in caplog.text) == (stops_at < 4)
    assert scores[int(best)] == max(scores[: stops_at + 1])
    assert count_up(scores, Checkpoints(), **plan)[1].step == 4


def test_a_collapsed_stage_stays_stopped_even_from_its_fallback(tmp_path):
    def train():
        scores = [0.8, 0.1, 0.1]
        return count_up(scores, Checkpoints(tmp_path), validate_every=1, stop_on_collapse=True)

    assert train() == train()
    (tmp_path / "2").rename(tmp_path / "lost")
    best, log = train()
    assert (best, log.step, log.collapsed) == (0, 2, True)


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
