"""Finding the modes of any posterior, and describing each by a Gaussian. Warm-up alone uses it."""
