"""The counts behind the report's operations and energy."""

from snn_jax.energy import Prices, energy_with_memory
from snn_jax.stages.measures.costs import ann_costs, costs

__all__ = ["Prices", "ann_costs", "costs", "energy_with_memory"]
