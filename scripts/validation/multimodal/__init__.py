"""Random problems with several modes whose weights are known exactly."""
