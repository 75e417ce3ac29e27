"""Noise for any family: its parts, their covariance at linear cost, its move and its checks."""
