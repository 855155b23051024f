import numpy as np
import pytest

from snn_jax.stages.measures.statistics import falls_short, guessing

LOPSIDED = np.repeat(np.arange(10), [160] + [5] * 9)
EVEN = np.arange(200) % 10


def answers_with(accuracy, labels, random):
    return np.where(random.random(len(labels)) < accuracy, labels, (labels + 1) % 10)


@pytest.mark.parametrize("labels", [LOPSIDED, EVEN], ids=["lopsided", "even"])
def test_only_a_network_that_guesses_is_at_chance(labels):
    random = np.random.default_rng(0)
    assert guessing(np.zeros_like(labels), labels) == pytest.approx(0.1)
    assert not any(guessing(answers_with(0.6, labels, random), labels) for _ in range(100))
    guesses = (guessing(random.integers(0, 10, len(labels)), labels) for _ in range(100))
    assert sum(chance is not None for chance in guesses) > 90


@pytest.mark.parametrize("labels", [[3], [3] * 50, [0, 1], [0, 1, 2]])
def test_few_examples_or_one_class_give_no_verdict(labels):
    assert guessing(np.full(len(labels), 7), np.array(labels)) is None


def test_a_loss_counts_only_if_the_examples_show_it():
    for examples, verdict in (1, False), (5, False), (6, True):
        right = np.ones(examples, bool)
        assert falls_short(right, ~right, EVEN[:examples], share=0.75) == verdict


def test_a_common_class_does_not_hide_the_loss_of_all_others():
    right = np.ones(len(LOPSIDED), bool)
    assert falls_short(right, LOPSIDED == 0, LOPSIDED, share=0.75)
    assert not falls_short(right, np.arange(len(LOPSIDED)) >= 30, LOPSIDED, share=0.75)
