"""Which device a run uses."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from samsara_torch.engine.shards import launched_ranks
from samsara_torch.errors import ConfigError


@dataclass(frozen=True)
class Claim:
    """What one process can run on: a GPU, by its identity, or the CPU, perhaps for a `reason`."""

    gpu: str | None = None
    reason: str | None = None


def find_device(name: str) -> torch.device:
    """Under torchrun, `auto` and `cuda` mean the GPU that LOCAL_RANK numbers."""
    kind, _, index = name.partition(":")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if name != "auto" and (kind != "cuda" or not (index or "0").isdigit()):
        raise ConfigError(f"device={name} is not supported: use auto, cpu, cuda or cuda:N.")
    count = torch.cuda.device_count()
    if int(index or 0) >= count:
        raise ConfigError(
            f"device={name} is absent: torch {torch.__version__} sees {count} "
            "CUDA device(s). Use device=cpu, or install a CUDA build of torch."
        )
    if index or launched_ranks() == 1:
        return torch.device("cuda", int(index) if index else torch.cuda.current_device())
    rank = int(os.environ["LOCAL_RANK"])
    if rank >= count:
        raise ConfigError(
            f"Each rank takes a GPU of its own, and local rank {rank} is on a node with {count}. "
            f"Start torchrun with --nproc-per-node {count}, share one with device=cuda:0, or use "
            "device=cpu."
        )
    return torch.device("cuda", rank)


def why_not_gpus(name: str, claims: Sequence[Claim]) -> str | None:
    """Why the processes of these `claims` must all use the CPU, unless that goes without saying.

    Only `auto` gives way; a GPU that was asked for by `name` is refused instead.
    """
    gpus = [claim.gpu for claim in claims]
    reason = next((claim.reason for claim in claims if claim.reason), None)
    if reason is None and any(gpus) and None in gpus:
        reason = f"Rank {gpus.index(None)} has no GPU, and all ranks use one kind of device."
    if reason is not None and name != "auto":
        raise ConfigError(f"device={name} cannot be used. {reason}")
    return reason
