"""From each kind of input to a `Source`: names, and a column of raw cells for each."""
