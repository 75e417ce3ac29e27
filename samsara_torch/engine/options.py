"""The settings that the engine needs, with each `auto` and `null` resolved."""

from dataclasses import dataclass

import torch

from samsara_torch.engine.cost import CHEAP
from samsara_torch.settings import LONGEST_WARMUP, SHORTEST_WARMUP, SPAN, Settings

BLOCK = 100
"""Generations between visits to the host: enough to hide their cost, and soon over on Ctrl-C."""


@dataclass(frozen=True)
class Options:
    """Where a setting's default is `auto`, the default here is the plainest choice."""

    seed: int = Settings.seed
    chains: int = 16
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = getattr(torch, Settings.dtype)
    rates: str = "varying"
    call_seconds: float = CHEAP
    emulate: bool = Settings.emulate
    species_order: str = Settings.species_order
    span: float = SPAN
    thin: int = Settings.storage.thin
    warmup_min: int = SHORTEST_WARMUP
    warmup_brisk: int | None = None  # in place of `warmup_min`, if the chains mix briskly
    warmup_max: int = LONGEST_WARMUP
    search: bool = Settings.warmup.search
    searches: int = Settings.warmup.searches
    escalate: bool = Settings.tempering.escalate
    temperatures: int = Settings.tempering.temperatures
    hottest: float = Settings.tempering.hottest
    compile: bool | str = False
    cuda_graphs: bool = Settings.cuda_graphs
    max_count: int = Settings.run.max_count
    cores: int = 1
    ranks: int = 1
    rank: int = 0
    beta: float = 1.0
    """Power of the likelihood in the chains that are kept; the harness sets it to zero."""

    @property
    def block(self) -> int:
        """`BLOCK`, rounded up to a multiple of `thin`."""
        return self.thin * -(-BLOCK // self.thin)
