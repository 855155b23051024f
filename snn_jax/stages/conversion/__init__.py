"""The parts of `convert`: thresholds, their scale, and warnings about a poor result."""
