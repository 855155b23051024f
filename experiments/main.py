"""The `snn-jax` command, from a checkout.

python -m experiments.main --config=configs/cifar10_vgg16.py
"""

from snn_jax.runs.cli import main

if __name__ == "__main__":
    main()
