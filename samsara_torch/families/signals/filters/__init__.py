"""Matched filters: where in the prior a template would fit a residual."""
