"""Deep spiking neural networks by conversion and spike-timing dependent backpropagation.

`public.py` lists the names. They are imported on first use, so that `snn-jax --help` does not wait
for JAX.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from snn_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from snn_jax.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"snn_jax.{name}"):
            return importlib.import_module(f"snn_jax.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("snn_jax.public")
            globals().update({key: getattr(public, key) for key in public.__all__})
            globals()["__all__"] = [*public.__all__, "__version__"]
        if name not in globals():
            raise AttributeError(f"module 'snn_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
