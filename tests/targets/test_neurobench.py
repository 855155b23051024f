"""Our NeuroBench counts against the `neurobench` package's own, on a copy in PyTorch."""

import jax
import numpy as np
import pytest
import torch
from flax.traverse_util import flatten_dict
from neurobench.benchmarks import Benchmark
from neurobench.metrics.workload import SynapticOperations
from neurobench.models import TorchModel

from snn_jax import SNN, Network, Simulation
from snn_jax.data import Split
from snn_jax.energy import Prices
from snn_jax.models import VGG, ResNet
from snn_jax.stages.evaluation import measure_ann, measure_snn
from snn_jax.stages.measures import metrics

STEPS, SHAPE = 5, (8, 8, 2)
RANDOM = np.random.default_rng(0)
EVENTS = np.float32(RANDOM.poisson(0.4, (20, STEPS, *SHAPE)))
VGG_WITH_POOL = VGG(3, (4, 4, "A", 8), (16,))
CASES = {
    "direct": (VGG_WITH_POOL, EVENTS.mean(1)),
    "resnet": (ResNet(3, (1, 1), (4, 8)), EVENTS.mean(1)),
    "frames of counts": (VGG_WITH_POOL, EVENTS),
    "binary frames": (VGG_WITH_POOL, EVENTS.clip(0, 1)),
}


class Copy(torch.nn.Module):
    """The ANN, or with `spiking` the SNN, whose thresholds are 1."""

    def __init__(self, graph, weights, spiking):
        super().__init__()
        self.graph, self.spiking, self.layers = graph, spiking, torch.nn.ModuleDict()
        kernels = flatten_dict(weights)
        for place in graph.weighted_layers:
            node = graph.nodes[place]
            kernel = torch.tensor(np.array(kernels[graph.nodes[node.inputs[1]].options["path"]]))
            if node.kind == "Conv":
                size, _, inputs, outputs = kernel.shape
                layer = torch.nn.Conv2d(
                    inputs, outputs, size, node.layer.stride, size // 2, bias=False
                )
                layer.weight.data = kernel.permute(3, 2, 0, 1).contiguous()
            else:
                layer = torch.nn.Linear(*kernel.shape, bias=False)
                layer.weight.data = kernel.T.contiguous()
            self.layers[str(place)] = layer

    def forward(self, x):
        frames = x if x.ndim == 5 else x[:, None].expand(-1, STEPS, -1, -1, -1)
        if not self.spiking:
            return self.once(frames.mean(1), lambda place, current: current.relu())
        potentials = dict.fromkeys(self.graph.neurons, 0.0)

        def fire(place, current):
            potential = potentials[place] + current
            spikes = (potential > 1).float()
            potentials[place] = potential - spikes
            return spikes

        return sum(self.once(frames[:, t], fire) for t in range(STEPS))

    def once(self, x, activate):
        values = {0: x.permute(0, 3, 1, 2)}
        for place, node in enumerate(self.graph.nodes):
            if node.kind in ("input", "weight"):
                continue
            x = values[node.inputs[0]]
            if node.kind == "neurons":
                values[place] = activate(place, x)
            elif node.kind == "AvgPool":
                values[place] = torch.nn.functional.avg_pool2d(x, node.layer.window)
            elif node.kind == "reshape":
                values[place] = x.permute(0, 2, 3, 1).flatten(1)
            elif node.kind == "add":
                values[place] = x + values[node.inputs[1]]
            else:
                values[place] = self.layers[str(place)](x)
        return values[self.graph.output]


@pytest.mark.parametrize("case", CASES)
def test_the_counts_are_neurobenchs_own(case):
    module, x = CASES[case]
    network, split = Network(module, SHAPE, 0.0, 1.0, values="real"), Split.of_arrays(x)
    simulation = Simulation(STEPS, "frames" if x.ndim == 5 else "direct")
    weights = jax.tree.map(lambda w: 2 * w, network.init())  # so that every layer fires
    snn = SNN.from_paper_thresholds(weights, [1.0] * len(network.layers))
    ann = measure_ann(network, weights, split, "float32")
    test = measure_snn(network, snn, simulation, split, 0, ann)
    ours = {
        False: metrics.of_ann(network, weights, split, ann, Prices()),
        True: metrics.of_snn(network, snn, simulation, split, test, ann, Prices()),
    }
    assert min(ours[True]["spikes_per_neuron"]) > 0

    examples = torch.utils.data.TensorDataset(torch.tensor(x), torch.zeros(len(x)))
    batches = torch.utils.data.DataLoader(examples, batch_size=len(x))
    for spiking, stage in ours.items():
        model = TorchModel(Copy(network.graph, weights, spiking))
        benchmark = Benchmark(model, batches, [], [], [[], [SynapticOperations]])
        theirs = benchmark.run(quiet=True)["SynapticOperations"]
        assert stage["neurobench_macs"] == pytest.approx(theirs["Effective_MACs"], rel=1e-3)
        assert stage["neurobench_accumulates"] == pytest.approx(theirs["Effective_ACs"], rel=1e-3)
        assert ours[False]["macs"] == pytest.approx(theirs["Dense"] / (STEPS if spiking else 1))
