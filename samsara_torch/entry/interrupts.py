"""Turn Ctrl-C and SIGTERM into a request to stop at the end of the block."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

REASONS = {signal.SIGINT: "interrupt", signal.SIGTERM: "terminate"}


@contextmanager
def stop_requests() -> Iterator[list[str]]:
    """Yield a list that gains an entry per signal. A second Ctrl-C stops at once."""
    requests: list[str] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if requests and number == signal.SIGINT:
            raise KeyboardInterrupt
        requests.append(REASONS[signal.Signals(number)])
        logging.getLogger("samsara_torch").warning("Saving at the end of this block.")

    if threading.current_thread() is not threading.main_thread():
        yield requests
        return
    previous = {number: signal.signal(number, handle) for number in REASONS}
    try:
        yield requests
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
