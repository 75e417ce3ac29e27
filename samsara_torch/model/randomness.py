"""Seeded draws that leave the caller's generators as they were."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_turn = threading.RLock()


@contextmanager
def borrowed(device: torch.device | None = None) -> Iterator[None]:
    """torch.distributions knows only the global generators, so those are borrowed and put back.

    That of the CPU always is, and that of `device` if it is a GPU. Threads take turns, so other
    settings of the whole process can be changed and restored in here too.
    """
    with _turn, torch.random.fork_rng(devices=_gpus(device)):
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    with borrowed(device):
        torch.default_generator.manual_seed(seed)
        for gpu in _gpus(device):
            torch.cuda.set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
        yield


def _gpus(device: torch.device | None) -> list[torch.device]:
    return [device] if device is not None and device.type == "cuda" else []
