"""What the kernel and the block need of NumPyro: its runs, and the user's model."""
