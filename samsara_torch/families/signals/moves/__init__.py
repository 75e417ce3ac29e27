"""The mutations of signals. They see the likelihood only as a `Frame`."""
