"""The outcome regression that is sampled together with the mixture."""
