"""The integer grid is in `simulation`, where the export can reach it too."""

from snn_jax.simulation.integer_grid import off_grid, rounding

__all__ = ["off_grid", "rounding"]
