"""The exactness harness, and `check`, which puts a user's model through it."""
