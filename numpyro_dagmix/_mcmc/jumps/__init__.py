"""Mode jumping (Tjelmeland and Hegstad 2001). It runs on the host, in float64."""
