"""The mutations of signals. They see the likelihood through its frames alone."""
