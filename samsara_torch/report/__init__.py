"""What people look at: plots, the dashboard and the files of a run's report."""
