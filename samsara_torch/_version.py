"""Release N is version 0.N.0. Releases 1 and 2 both called themselves 0.1.0."""

__version__ = "0.3.0"
