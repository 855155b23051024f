"""What a network is for: a loss to train by, and a score to judge by."""

from snn_jax.catalogue import Catalogue
from snn_jax.tasks.classification import cross_entropy
from snn_jax.tasks.temporal_efficient import tet

__all__ = ["cross_entropy", "tet"]

LOSSES = Catalogue(
    "finetune.loss",
    {"cross_entropy": cross_entropy, "tet": tet},
    is_value=callable,
    own="a function loss(output, targets)",
)
