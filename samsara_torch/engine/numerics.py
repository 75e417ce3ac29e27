"""Torch's global switches that a run depends on: set while it computes, and then put back."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_FULL = "none", "ieee"
"""The values of `fp32_precision` under which float32 keeps all its digits."""


@contextmanager
def pinned(device: torch.device) -> Iterator[None]:
    """Products keep every digit and, on a GPU, sums are taken in a fixed order."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        products = [backends.cuda.matmul, backends.mkldnn.matmul]
        if any(switch.fp32_precision not in _FULL for switch in products):
            stack.enter_context(_full_precision(products))
            # Torch has an older switch too, and raises an error where the two disagree. It can be
            # read only now that the newer ones are off, and setting it overwrites them.
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        if device.type == "cuda":
            stack.enter_context(_full_precision([backends.cudnn.conv, backends.cudnn.rnn]))
            stack.enter_context(_deterministic())
        yield


@contextmanager
def unvalidated() -> Iterator[None]:
    """Torch's check of each new distribution would sync with the host. Masks check the supports."""
    distribution = torch.distributions.Distribution
    before = distribution._validate_args
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        distribution.set_default_validate_args(before)


@contextmanager
def _full_precision(switches: list[Any]) -> Iterator[None]:
    """TF32 keeps three digits of each factor, too few for a difference of log-likelihoods."""
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = "none"  # it may have been following a more general switch
            if switch.fp32_precision != value:
                switch.fp32_precision = value


@contextmanager
def _deterministic() -> Iterator[None]:
    """On CUDA `index_add_` and its relatives add in whatever order the threads arrive.

    In this mode torch sorts the indices first, on the device, so a graph can still hold the step.
    An operation of the user's that has no such form only draws a warning.
    """
    settings: Any = torch.utils.deterministic
    mode, filling = torch.get_deterministic_debug_mode(), settings.fill_uninitialized_memory
    # Unlike use_deterministic_algorithms, this does not import the compiler.
    torch.set_deterministic_debug_mode(mode or "warn")
    settings.fill_uninitialized_memory = False  # which would cost a kernel for each new tensor
    # Torch 2.9 says this of every product, though it holds only for streams that run side by side.
    warnings.filterwarnings("ignore", "Deterministic behavior was enabled.*CuBLAS")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        settings.fill_uninitialized_memory = filling
