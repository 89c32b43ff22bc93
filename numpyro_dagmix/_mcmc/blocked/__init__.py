"""The blocked Gibbs sampler (Ishwaran and James 2001), over-relaxed, on distinct rows."""
