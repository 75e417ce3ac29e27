"""Sorting the unlabelled individuals of many draws into sources."""
