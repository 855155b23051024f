"""Deep spiking neural networks by conversion and spike-timing dependent backpropagation."""
