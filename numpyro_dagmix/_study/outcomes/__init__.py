"""The kinds of outcome, each a subclass of `Comparison` in a file of its own."""
