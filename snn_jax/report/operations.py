"""The counts behind the report's operations and energy."""

from snn_jax.simulation.costs import ann_costs, costs

__all__ = ["ann_costs", "costs"]
