from gpu_runs import simulated_gpu  # noqa: F401
