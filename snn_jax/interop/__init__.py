"""PyTorch weights in, NIR graphs out. Their packages are imported only when they are used."""
