"""The same results as the core, in less time and memory."""
