"""Ready-made templates, backgrounds and noise."""
