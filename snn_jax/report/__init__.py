"""What a run cost and achieved: operation counts, energy, figures, a table and a page."""
