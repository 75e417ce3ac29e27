"""Hydra configuration: one group per replaceable part."""
