"""What a run cost and achieved: operation counts, energy, figures, a table and a page."""

from snn_jax.report import figures, operations, page, summary

__all__ = ["figures", "operations", "page", "summary"]
