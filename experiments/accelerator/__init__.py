"""Whether snn-jax works on this machine's GPU or TPU: `make accelerator`."""
