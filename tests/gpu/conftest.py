from gpu_runs import every_step_captured, simulated_gpu  # noqa: F401
