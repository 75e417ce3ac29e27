"""Weighted estimates, autocorrelation, distances and the verdict."""
