"""Run folders, HDF5 files and users' tables."""
