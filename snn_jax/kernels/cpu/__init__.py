"""Every workaround for XLA's CPU backend. GPUs and TPUs use none of them."""
