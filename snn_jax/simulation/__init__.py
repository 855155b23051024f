"""A spiking network over time: its parameters, how it runs, and the one simulator."""
