"""Adapters for what users hand in: arrays, distributions, functions and kinds of parameter."""
