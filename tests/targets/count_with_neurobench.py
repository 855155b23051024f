"""Run in NeuroBench's environment: count a run's graph, rebuilt in PyTorch, on network.npz."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from neurobench.benchmarks import Benchmark
from neurobench.metrics.utils.layers import single_layer_MACs
from neurobench.metrics.workload import SynapticOperations
from neurobench.models import TorchModel

ARRAYS = {name: torch.tensor(x) for name, x in np.load("network.npz").items()}
RECORD = json.loads(Path("run.json").read_text())
NODES = RECORD["graph"]["nodes"]


class Rebuilt(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleDict()
        for kind, name, _, _, options in NODES:
            if kind == "Conv":
                kernel = ARRAYS[name].permute(3, 2, 0, 1)
                size, stride = kernel.shape[-1], options["fields"]["stride"]
                layer = torch.nn.Conv2d(
                    kernel.shape[1], len(kernel), size, stride, size // 2, bias=False
                )
            elif kind == "Dense":
                kernel = ARRAYS[name].T
                layer = torch.nn.Linear(kernel.shape[1], len(kernel), bias=False)
            else:
                continue
            layer.weight.data = kernel.contiguous()
            self.layers[name] = layer

    def forward(self, x, activate=lambda place, x: x.relu(), watch=lambda node, x: None):
        values = {0: x}
        for place, (kind, name, _, inputs, options) in enumerate(NODES):
            if kind in ("input", "weight"):
                continue
            x = values[inputs[0]]
            if kind == "neurons":
                values[place] = activate(place, x)
            elif kind == "AvgPool":
                values[place] = torch.nn.functional.avg_pool2d(x, options["fields"]["window"])
            elif kind == "reshape":
                values[place] = x.permute(0, 2, 3, 1).flatten(1)
            elif kind == "add":
                values[place] = x + values[inputs[1]]
            else:
                watch(NODES[place], x)
                values[place] = self.layers[name](x)
        return values[RECORD["graph"]["output"]]


def count_ann(x):
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, x), batch_size=50)
    benchmark = Benchmark(TorchModel(Rebuilt()), loader, [], [], [[], [SynapticOperations]])
    return benchmark.run(quiet=True)["SynapticOperations"]


def count_snn(x):
    """The accumulates of each layer that spikes feed directly."""
    network, potentials, accumulates = Rebuilt(), {}, Counter()
    places = [place for place, node in enumerate(NODES) if node[0] == "neurons"]
    thresholds = dict(zip(places, ARRAYS["thresholds"], strict=True))

    def fire(place, current):
        potential = potentials.get(place, 0.5 * thresholds[place]) + current
        output = thresholds[place] * (potential > thresholds[place])
        potentials[place] = potential - output
        return output

    def watch(node, arriving):
        if (source := node[3][0]) in thresholds:
            count, is_spiking = single_layer_MACs(
                arriving / thresholds[source], network.layers[node[1]]
            )
            assert is_spiking
            accumulates[node[1]] += count / len(x)

    for _ in range(RECORD["config"]["snn"]["timesteps"]):
        network(x, fire, watch)
    return accumulates


with torch.no_grad():
    images = ARRAYS["images"].permute(0, 3, 1, 2)
    print(json.dumps({"ann": count_ann(images), "snn": count_snn(images)}))
