"""Spiking networks over time: simulating them, and measuring their accuracy and cost."""
