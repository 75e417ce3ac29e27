"""The CUDA build of a kernel: compiled by NVRTC, and launched on torch's stream by `cuda.core`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from samsara_torch.errors import Disagreement

THREADS_PER_PROCESSOR = 32
"""Rows that fill one multiprocessor. The threads of a warp branch apart and then take turns, so
more than a few in each warp would gain little."""
_WARPS_PER_PROCESSOR = 8
"""The warps that one multiprocessor holds, of a kernel that takes 255 registers for a thread."""
SLOWER = 32
"""A guess, not yet measured: a thread takes as long for one row as a CPU core for this many."""
_WARP = 32
"""Threads in a warp."""
_SCRATCH_SHARE = 8
"""One part in this many of the card's memory may be scratch. Beyond that, threads take turns."""
MISSING = 'Compiled moves need the extra "cuda" on a GPU: pip install ".[cuda]" in the checkout.'

log = logging.getLogger("samsara_torch")


@cache
def library() -> Any:
    """`cuda.core`; None, with a note in the log, if it is not installed."""
    try:
        import cuda.core
    except ImportError as error:
        log.info("%s (%s)", MISSING, error)
        return None
    return cuda.core


def compiled(source: str, architecture: str) -> Any:
    """The machine code of `source` for an `architecture` such as sm_90. This needs no GPU."""
    core = library()
    options = core.ProgramOptions(
        arch=architecture, std="c++20", device_as_default_execution_space=True
    )
    return core.Program(source, "c++", options).compile("cubin")


class Build:
    """The function `run` of `source`, on the GPU `device`."""

    def __init__(self, source: str, device: torch.device) -> None:
        self.device, self.card = device, torch.cuda.get_device_properties(device)
        with self._on_card("built for"):
            code = compiled(source, f"sm_{self.card.major}{self.card.minor}")
            self.kernel = code.get_kernel("run")

    @contextmanager
    def _on_card(self, doing: str) -> Iterator[None]:
        """Torch puts the caller's current device back afterwards."""
        try:
            with torch.cuda.device(self.device):
                library().Device(self.device.index).set_current()
                yield
        except Exception as error:
            raise Disagreement(f"A kernel could not be {doing} the GPU: {error}") from error

    def launch(self, arguments: Sequence[float], rows: int, room: int) -> None:
        """Run `rows` work items, each with `room` doubles of scratch, without waiting for them.

        The `arguments` are Python's integers for whole numbers and addresses, and its floats.
        """
        affordable = self.card.total_memory // (_SCRATCH_SHARE * 8 * max(1, room))
        threads = max(1, min(rows, affordable))
        # Threads share a warp only once every warp that the card can hold has one.
        warps = self.card.multi_processor_count * _WARPS_PER_PROCESSOR
        block = min(_WARP, -(-threads // warps))
        grid, core = -(-threads // block), library()
        scratch = torch.empty(grid * block * room, dtype=torch.float64, device=self.device)
        with self._on_card("launched on"):
            stream = core.Stream.from_handle(torch.cuda.current_stream(self.device).cuda_stream)
            config = core.LaunchConfig(grid=grid, block=block)
            core.launch(stream, config, self.kernel, *arguments, scratch.data_ptr(), room)
