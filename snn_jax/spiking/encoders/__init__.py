"""The encoders that come with the package. Each file is also an example of writing one."""

from snn_jax.catalogue import Catalogue
from snn_jax.spiking.encoders.base import Encoder
from snn_jax.spiking.encoders.direct import Direct
from snn_jax.spiking.encoders.frames import Frames
from snn_jax.spiking.encoders.latency import Latency
from snn_jax.spiking.encoders.poisson import Poisson

ENCODERS = Catalogue(
    "snn.encoding",
    {"poisson": Poisson, "direct": Direct, "latency": Latency, "frames": Frames},
    is_value=callable,
    own="a function encode(key, x, t)",
    base=Encoder,
)
