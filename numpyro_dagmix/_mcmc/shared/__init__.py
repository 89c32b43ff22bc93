"""The sampler of the mixture with shared and numeric columns. `sweep` describes the model."""
