"""The stage functions, as a notebook calls them: rightly, loosely and wrongly."""

import dataclasses
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import snn_jax
from snn_jax import SNN, InputError, Network, Rule, Simulation
from snn_jax.data import load_dataset
from snn_jax.models import AvgPool, Conv, Dense, MaxPool, flatten
from snn_jax.stages.training import gradients


@pytest.fixture(scope="module")
def x(tiny_run, tiny_dataset):
    run, test = snn_jax.load(tiny_run), tiny_dataset.test
    return SimpleNamespace(
        run=run,
        data=tiny_dataset,
        images=test.read(range(len(test))),
        ann=(run.network, run.snn.weights),
        snn=(run.network, run.snn, run.simulation),
        converting=(run.network, run.snn.weights, run.simulation, tiny_dataset),
    )


class Between(nn.Module):
    operation: object

    @nn.compact
    def __call__(self, x, activate):
        return Dense(3)(flatten(activate(self.operation(Conv(2)(x)))))


def convert_with(x, operation, **scaling):
    network = Network(Between(operation), (14, 14, 1), **scaling)
    return snn_jax.convert(network, network.init(), Simulation(4), x.data)


def train(x, **options):
    return snn_jax.train_ann(x.run.network, x.data, **{"epochs": 1, **options})


def tune(x, **options):
    return snn_jax.finetune(*x.snn, x.data, **{"epochs": 1, **options})


def with_snn(x, **changes):
    return snn_jax.evaluate(
        x.run.network, x.run.snn._replace(**changes), Simulation(4), x.data.test
    )


def other_size(x):
    return load_dataset(path=x.run.config.data.path, image_size=10)


REFUSED = {
    "Did you mean direct?": lambda x: Simulation(8, "Direct"),
    "one of poisson, direct, latency": lambda x: Simulation(8, "phase"),
    "timesteps is 0": lambda x: Simulation(0),
    "timesteps is 2.5": lambda x: Simulation(2.5),
    "choose less than 8": lambda x: Simulation(8, settling=9),
    "one of float32, bfloat16": lambda x: Simulation(8, precision="float16"),
    "input_gain is 0": lambda x: dataclasses.replace(Simulation(8), input_gain=0),
    "Did you mean linear?": lambda x: Rule("liner"),
    "stdb()": lambda x: Rule(snn_jax.surrogates.stdb),
    "window is 0": lambda x: Rule(window=0),
    "one whole number": lambda x: Conv((3, 5)),
    "((top, bottom), (left, right))": lambda x: MaxPool(padding=-1),
    "features='M'": lambda x: Network(snn_jax.models.VGG(3, (4, "M")), (8, 8, 1)).init(),
    "features=0": lambda x: Dense(0),
    "window=1.5": lambda x: AvgPool(1.5),
    "(height, width, channels)": lambda x: Network(Between(abs), (14, 14)),
    "one per channel": lambda x: Network(Between(abs), (14, 14, 1), mean=(0.5, 0.5, 0.5)),
    "std is 0": lambda x: Network(Between(abs), (14, 14, 1), std=0),
    "Poisson input cannot": lambda x: convert_with(x, lambda y: y, std=0.2),
    "tanh after Conv_0": lambda x: convert_with(x, jnp.tanh),
    "takes a maximum": lambda x: convert_with(x, lambda y: nn.max_pool(y, (2, 2))),
    "method is 'max'": lambda x: snn_jax.convert(*x.converting, method="max"),
    "scale is -1": lambda x: snn_jax.convert(*x.converting, scale=-1),
    "leak is 2": lambda x: snn_jax.convert(*x.converting, leak=2),
    "needs conversion.method": lambda x: snn_jax.convert(*x.converting, per_channel=True),
    "`dataset` is a Split": lambda x: snn_jax.convert(*x.converting[:3], x.data.train),
    "`weights` is a SNN": lambda x: snn_jax.convert(*x.snn, x.data),
    "`simulation` is a int": lambda x: snn_jax.convert(*x.ann, 8, x.data),
    "Did you mean adamw?": lambda x: train(x, optimizer="adam"),
    "such as optax.adam(1e-3)": lambda x: train(x, optimizer=optax.adam),
    "more than a gradient and the loss": lambda x: train(x, optimizer=optax.lbfgs()),
    "epochs is -1": lambda x: train(x, epochs=-1),
    "augmentation is 'flip'": lambda x: train(x, augmentation="flip"),
    "(10, 10, 1), and the network": lambda x: snn_jax.train_ann(x.ann[0], other_size(x), epochs=1),
    "above snn.timesteps": lambda x: tune(x, rule=Rule(window=7)),
    "`rule` is a str": lambda x: tune(x, rule="stdb"),
    "distillation is 2": lambda x: tune(x, distillation=2),
    "give a dataset's `test`": lambda x: snn_jax.evaluate(*x.snn, x.data),
    "load them with its image_size": lambda x: snn_jax.evaluate(*x.snn, other_size(x).test),
    "from 0 to 2": lambda x: snn_jax.evaluate(*x.snn, (x.images[:2], [0, 3])),
    "Conv_0.kernel is missing": lambda x: with_snn(x, weights={"params": x.run.snn.weights}),
    "from_paper_thresholds": lambda x: with_snn(x, thresholds=np.array([2.0, 0.5])),
    "Dense_0 a threshold above 0": lambda x: with_snn(x, thresholds=(1.0, 0.0)),
    "a number above 0 for each layer": lambda x: SNN.from_paper_thresholds({}, [1, 0]),
    "jax.random.key(seed)": lambda x: snn_jax.simulate(*x.snn, x.images, 0),
    "your own loss": lambda x: snn_jax.simulate(*x.snn, x.images, rule=Rule(window=2)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_arguments_get_one_line(x, words):
    with pytest.raises(InputError) as caught:
        REFUSED[words](x)
    assert words in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "module",
    [nn.Sequential([Conv(2), flatten, Dense(3)]), object()],
    ids=["Sequential", "another framework"],
)
def test_a_module_that_takes_no_activation_is_refused(module, tiny_config, tmp_path):
    with pytest.raises(InputError, match=r"__call__\(self, x, activate\)"):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "run", module)
    assert not (tmp_path / "run").exists()


def test_other_spellings_mean_the_same():
    assert Conv(8, (3, 3), [2, 2]) == Conv(8, 3, 2)
    assert AvgPool(2) == AvgPool((2, 2))
    assert Simulation(np.int64(8)) == Simulation(8)
    assert Rule("linear").surrogate(0.5, 0) == snn_jax.surrogates.linear()(0.5, 0)


def test_balancing_takes_images_as_predict_does(x):
    def balance(images):
        return snn_jax.balance_thresholds(*x.ann, x.run.simulation, images).tolist()

    images = x.images[:4]
    expected = balance(images)
    assert balance(images / 255) == balance(list(images)) == expected
    assert balance(images.transpose(0, 3, 1, 2)) == expected


def test_an_snn_from_the_papers_thresholds_is_the_one_that_convert_makes(x):
    v = snn_jax.balance_thresholds(*x.ann, x.run.simulation, x.data.train.read(range(8)))
    converted = snn_jax.convert(*x.converting, examples=8, scale=0.5).snn
    made = SNN.from_paper_thresholds(x.run.snn.weights, 0.5 * v)
    np.testing.assert_allclose(made.thresholds, converted.thresholds, rtol=1e-6)


def test_evaluate_takes_arrays(x):
    accuracy = snn_jax.evaluate(*x.snn, (x.images, x.data.test.labels)).accuracy
    assert accuracy == x.run.results["hybrid"]["accuracy"]


def test_evaluate_matches_classes_by_name(x, tmp_path):
    def some_classes(names):
        kept = x.data.test.labels > 0
        arrays = x.images[kept], np.array(names)[x.data.test.labels[kept]]
        np.savez(
            tmp_path / "some.npz",
            x_train=arrays[0],
            y_train=arrays[1],
            x_test=arrays[0],
            y_test=arrays[1],
        )
        return load_dataset(path=str(tmp_path / "some.npz")).test, kept

    split, kept = some_classes(x.run.class_names)
    right = x.run.predict(x.images[kept]).argmax(1) == x.data.test.labels[kept]
    assert snn_jax.evaluate(*x.snn, split).accuracy == right.mean() > 0.8
    nameless = dataclasses.replace(x.run.network, class_names=None)
    with pytest.raises(InputError, match="class_names"):
        snn_jax.evaluate(nameless, *x.snn[1:], split)
    with pytest.raises(InputError, match=r"'Trousers' \(nearest: 'Trouser'\); rename"):
        snn_jax.evaluate(*x.snn, some_classes([*x.run.class_names[:2], "Trousers"])[0])


def test_simulate_has_the_gradient_that_finetuning_uses(x):
    network, snn, simulation = x.snn
    rule, images = Rule(gate=True, learn_thresholds=True), x.images[:6]
    targets, keys = np.eye(3)[x.data.test.labels[:6]], jax.random.split(jax.random.key(0), 6)

    def loss(snn):
        output = snn_jax.simulate(network, snn, simulation, images, keys, rule=rule, dropout=True)
        return optax.softmax_cross_entropy(output.logits, targets).mean()

    expected = jax.jit(gradients.loss_and_gradient(network, simulation, rule))(
        snn, images, targets, keys
    )
    assert np.all(expected[1].thresholds)
    reference.assert_close(jax.jit(jax.value_and_grad(loss))(snn), expected)


def test_an_optax_optimiser_moves_the_weights_and_only_those(x):
    """Decay alone has a closed form. It also asks for the loss, as some optimisers do."""

    def decay(gradient, state, weights, *, value):
        return jax.tree.map(lambda w: -0.001 * w * (value >= 0), weights), state

    optimizer = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), decay)
    weights, log = train(x, optimizer=optimizer, epochs=2)
    assert log.best_step > 0
    reference.assert_close(
        weights, jax.tree.map(lambda w: 0.999**log.best_step * w, x.ann[0].init())
    )
    snn, log = tune(x, optimizer=optimizer)
    assert log.best_step > 0
    reference.assert_close(snn.weights, jax.tree.map(lambda w: 0.999**log.best_step * w, x.ann[1]))
    assert snn.thresholds == x.run.snn.thresholds and snn.log_scale != x.run.snn.log_scale
