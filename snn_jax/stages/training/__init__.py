"""Training the ANN and fine-tuning the SNN, on one device or many."""
