"""`snn_jax.nn.costs` of the manual's trained Flax model, against the `neurobench` package."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from neurobench.benchmarks import Benchmark
from neurobench.metrics.workload import SynapticOperations
from neurobench.models import TorchModel

import snn_jax.nn

PAGE = Path(__file__).parents[2] / "docs" / "flax.md"


def tensor(x):
    return torch.tensor(np.array(x))


class Copy(torch.nn.Module):
    def __init__(self, variables):
        super().__init__()
        params, stats = variables["params"], variables["batch_stats"]
        self.blocks = torch.nn.ModuleList()
        for i, (inputs, outputs) in enumerate([(1, 16), (16, 32)]):
            conv, norm = torch.nn.Conv2d(inputs, outputs, 3, 2), torch.nn.BatchNorm2d(outputs)
            conv.weight.data = (
                tensor(params[f"Conv_{i}"]["kernel"]).permute(3, 2, 0, 1).contiguous()
            )
            conv.bias.data = tensor(params[f"Conv_{i}"]["bias"])
            own = params[f"BatchNorm_{i}"] | stats[f"BatchNorm_{i}"]
            norm.weight.data, norm.bias.data = tensor(own["scale"]), tensor(own["bias"])
            norm.running_mean, norm.running_var = tensor(own["mean"]), tensor(own["var"])
            self.blocks.append(torch.nn.Sequential(torch.nn.ZeroPad2d((0, 1, 0, 1)), conv, norm))
        self.readout = torch.nn.Linear(7 * 7 * 32, 10)
        self.readout.weight.data = tensor(params["Dense_0"]["kernel"]).T.contiguous()

    def forward(self, frames):
        charges, total = [0.0, 0.0], 0.0
        for x in frames.permute(1, 0, 4, 2, 3):
            for i, block in enumerate(self.blocks):
                potential = charges[i] + block(x)
                x = (potential > 1).float()
                charges[i] = 0.9 * potential - x
            total = total + self.readout(x.permute(0, 2, 3, 1).flatten(1))
        return total


def test_the_costs_are_neurobenchs_effective_counts():
    names = {"__name__": "__main__"}
    for sample in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(sample, names)
    variables, x = names["variables"], names["x"][:32]
    examples = torch.utils.data.TensorDataset(tensor(x), torch.zeros(len(x)))
    loader = torch.utils.data.DataLoader(examples, batch_size=len(x))
    model = TorchModel(Copy(variables).eval())
    theirs = Benchmark(model, loader, [], [], [[], [SynapticOperations]]).run(quiet=True)
    counted, ours = theirs["SynapticOperations"], snn_jax.nn.costs(names["Net"](), variables, x)
    assert counted["Effective_ACs"] > 0 and counted["Effective_MACs"] > 0
    assert ours["effective_synaptic_operations"] == pytest.approx(
        counted["Effective_ACs"], rel=1e-3
    )
    assert ours["effective_macs"] == pytest.approx(counted["Effective_MACs"], rel=1e-3)
