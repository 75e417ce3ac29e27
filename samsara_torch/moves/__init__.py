"""Birth proposals and mutation kernels."""
