"""From a trained ANN to an SNN: finding thresholds, and checking the result."""
