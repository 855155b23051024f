"""The counts behind the report's operations and energy."""

from snn_jax.measure.costs import ann_costs, costs
from snn_jax.measure.energy import Prices, energy_with_memory

__all__ = ["Prices", "ann_costs", "costs", "energy_with_memory"]
