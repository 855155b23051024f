"""Speed and memory, beside SpikingJelly's. Run it with `python -m experiments.benchmark`."""
