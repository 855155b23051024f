"""The arithmetic of layers, on each platform."""
