import numpy as np
import optax
import torch

from snn_jax import SNN
from snn_jax.stages.training import optimizers


def test_amsgrad_with_decay_at_a_constant_rate_is_pytorchs():
    random = np.random.default_rng(0)
    start, *gradients = (random.normal(0, size, 5).astype("f4") for size in (1, 3, 0.1, 0.01, 1))
    theirs = torch.tensor(start, requires_grad=True)
    adam = torch.optim.Adam([theirs], lr=0.1, weight_decay=0.05, amsgrad=True)
    snn = SNN.from_paper_thresholds({"w": start}, [1.0])
    ours = optimizers.for_snn(0.1, 4, "amsgrad", "constant", 0.05)
    state = ours.init(snn)
    for gradient in gradients:
        theirs.grad = torch.tensor(gradient)
        adam.step()
        updates, state = ours.update(
            optax.tree.zeros_like(snn)._replace(weights={"w": gradient}), state, snn
        )
        snn = optax.apply_updates(snn, updates)
    np.testing.assert_allclose(snn.weights["w"], theirs.detach(), rtol=1e-4)
    assert snn.thresholds == (1,)
