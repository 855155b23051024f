"""Other frameworks' trained networks, as a graph and its weights.

Every source first becomes a JAX function, so there is one reader: that of the function's jaxpr.

    PyTorch → ONNX ─────────┐
    a ResNet's state dict ──┼─▶ JAX function ─▶ jaxpr ─▶ operations ─▶ graph and weights
    Keras, NNX, Linen ──────┘
"""
