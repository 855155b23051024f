"""SpikingJelly's side of the benchmark: the same network and weights, in multi-step mode."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from spikingjelly.activation_based import functional, layer, neuron, surrogate

from experiments.benchmark.case import Case, Measurement, peak_gb, seconds


def _build(arrays: dict[str, np.ndarray], layout: dict[str, Any]) -> torch.nn.Sequential:
    modules: list[torch.nn.Module] = []
    dropouts = iter(layout["dropouts"])

    def add(synapses: Any, weight: np.ndarray, spiking: bool = True) -> None:
        synapses.weight.data = torch.tensor(weight.copy())
        modules.append(synapses)
        if spiking:
            # It has no STDB, so it gets the linear surrogate, which the paper's code defaults to.
            slope = surrogate.PiecewiseQuadratic()
            modules.append(neuron.IFNode(v_reset=None, surrogate_function=slope))
            modules.extend(layer.Dropout(rate) for rate in [next(dropouts)] if rate)

    convolutions = (arrays[f"Conv_{i}"] for i in range(len(arrays)))
    for feature in layout["features"]:
        if feature == "A":
            modules.append(layer.AvgPool2d(2))
        else:
            kernel = next(convolutions).transpose(3, 2, 0, 1)
            add(layer.Conv2d(kernel.shape[1], feature, 3, padding=1, bias=False), kernel)
    modules.append(_FlattenChannelsLast())
    for name in "Dense_0", "Dense_1", "readout":
        add(layer.Linear(*arrays[name].shape, bias=False), arrays[name].T, name != "readout")
    network = torch.nn.Sequential(*modules)
    functional.set_step_mode(network, "m")
    return network


class _FlattenChannelsLast(torch.nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.movedim(2, -1).flatten(2)


def timed_steps(
    case: Case, file: Path, layout: dict[str, Any], channels_last: bool
) -> Iterator[Measurement]:
    arrays = dict(np.load(file))
    network = _build(arrays, layout).train(case.task == "fine-tuning")
    pixels = torch.tensor(arrays["images"][: case.batch]).permute(0, 3, 1, 2) / 127.5 - 1
    del arrays
    if channels_last:
        network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    labels = torch.arange(case.batch) % 10
    optimizer = torch.optim.Adam(network.parameters(), 1e-4, fused=True)

    def logits() -> torch.Tensor:
        functional.reset_net(network)
        spikes = pixels.sign() * (torch.rand(case.timesteps, *pixels.shape) < pixels.abs())
        return network(spikes).mean(0)

    def train() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(logits(), labels).backward()
        optimizer.step()

    step = train if case.task == "fine-tuning" else torch.inference_mode()(logits)
    while True:
        yield Measurement(seconds(step), 0.0, peak_gb())
