"""Sharing work among processes: pools for users' functions, and forks for chains."""
