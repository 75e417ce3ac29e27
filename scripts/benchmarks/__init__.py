"""The commands of benchmark.py."""
