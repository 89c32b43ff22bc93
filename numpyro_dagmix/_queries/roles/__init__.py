"""Which column and which level plays which part in a question about an effect."""
