"""The engine's settings. `conf/config.yaml` explains those that a user sets."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Options:
    seed: int = 0
    chains: int = 16
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float64
    rates: str = "varying"
    species_order: str = "rate"
    span: float = 2.0
    thin: int = 5
    warmup_min: int = 1000
    warmup_max: int = 20_000
    search: bool = True
    temperatures: int = 1
    hottest: float = 0.0
    compile: bool | str = False
    cuda_graphs: bool = True
    max_count: int = 300
    ranks: int = 1
    rank: int = 0
    beta: float = 1.0
    """Power of the likelihood in the chains that are kept; the harness sets it to zero."""

    @property
    def block(self) -> int:
        """Generations between visits to the host: about 100, and a multiple of `thin`."""
        return self.thin * -(-100 // self.thin)
