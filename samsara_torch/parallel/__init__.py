"""Pools of worker processes for users' functions."""
