"""The encoders that come with the package. Each file is also an example of writing one."""

from snn_jax.catalogue import Catalogue
from snn_jax.methods.encoders.base import Encoder
from snn_jax.methods.encoders.direct import Direct
from snn_jax.methods.encoders.frames import Frames
from snn_jax.methods.encoders.latency import Latency
from snn_jax.methods.encoders.poisson import Poisson

ENCODERS = Catalogue(
    "snn.encoding",
    {"poisson": Poisson, "direct": Direct, "latency": Latency, "frames": Frames},
    is_value=callable,
    own="a function encode(key, x, t)",
    base=Encoder,
)
