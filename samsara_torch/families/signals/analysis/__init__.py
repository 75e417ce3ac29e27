"""What evaluating a template shows of its parameters. It chooses proposals and nothing else."""
