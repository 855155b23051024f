"""What long work needs: devices, compiling, checkpoints and progress."""
