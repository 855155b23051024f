"""A first-order estimate of energy: the arithmetic of the synapses, and nothing else.

The constants are for 32-bit floats at 45 nm, from M. Horowitz, "Computing's Energy Problem (and
what we can do about it)", ISSCC 2014. Memory access and the routing of spikes are left out.
"""

ADD_PJ = 0.9
MAC_PJ = 4.6  # a multiplication at 3.7 pJ, and an addition


def energy_pj(accumulates: float, macs: float) -> float:
    """E = 0.9 pJ · accumulates + 4.6 pJ · multiply-accumulates.

    >>> energy_pj(accumulates=100, macs=10)
    136.0
    """
    return ADD_PJ * accumulates + MAC_PJ * macs
