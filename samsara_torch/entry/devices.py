"""Which device a run uses."""

import torch

from samsara_torch.errors import ConfigError


def find_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (index or "0").isdigit():
        raise ConfigError(f"device={name} is not supported: use auto, cpu, cuda or cuda:N.")
    if int(index or 0) >= torch.cuda.device_count():
        raise ConfigError(
            f"device={name} is absent: torch {torch.__version__} sees {torch.cuda.device_count()} "
            "CUDA device(s). Use device=cpu, or install a CUDA build of torch."
        )
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())
