"""A network as plain data: traced once, and read by everything else."""
