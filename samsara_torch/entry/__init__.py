"""From settings to a result: `sample()` and the command line."""
