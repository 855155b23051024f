"""From a config to a finished run: the pipeline, run folders, and sweeps."""
