"""The commands of validate.py, a module for each."""
