"""The kernel, the Gibbs block and the distributions."""
