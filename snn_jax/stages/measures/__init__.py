"""What a network does on many examples: accuracy, spikes, potentials, operations and energy."""
