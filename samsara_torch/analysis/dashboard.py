"""TensorBoard, live during the run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from samsara_torch.analysis.recent import Recent
from samsara_torch.analysis.result import Result
from samsara_torch.engine.draws import Draws
from samsara_torch.storage.trees import Tree


class Dashboard:
    def __init__(
        self, folder: Path | None, config: dict[str, Any], header: Tree, generation: int
    ) -> None:
        self.folder = folder

    def trace(self, draws: Draws) -> None:
        """Called with every block."""

    def update(
        self, summary: Callable[[], dict[str, Any]], recent: Recent, derive: Callable[[], Tree]
    ) -> None:
        """Called after every block."""

    def finish(self, result: Result, recent: Recent) -> None:
        """Called once, with the final result."""

    def close(self) -> None:
        """Flush."""
