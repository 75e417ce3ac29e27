"""What is made of a run's draws while its model is at hand: reconstructions, and the report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from samsara_torch.engine.options import Options
from samsara_torch.entry.interrupts import Abandoned, Requests
from samsara_torch.entry.loading import rebuilt_model
from samsara_torch.model.draws import Draws
from samsara_torch.model.memory import OutOfMemory, limited
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.native import routines, threads
from samsara_torch.report.dashboard import Dashboard
from samsara_torch.report.files import write_report
from samsara_torch.report.recent import Recent
from samsara_torch.results.derived import derive
from samsara_torch.results.result import Result
from samsara_torch.storage.folder import DERIVED, Store
from samsara_torch.storage.trees import Tree

log = logging.getLogger("samsara_torch")


@dataclass
class Ending:
    model: Model
    store: Store
    options: Options
    full: bool  # with the catalogue and the plots

    def report(self, requests: Requests, dashboard: Dashboard, recent: Recent) -> Result:
        result = Result(self.store, self.model, rebuilt_model)
        try:
            with requests.bounded("terminate"), limited():
                if result.draws:
                    self.derive(result.thinned(2000), result)
                write_report(result, self.full)
                dashboard.finish(result, recent)
        except Abandoned:
            write_report(result, full=False)
            log.warning("The report was cut short: python -m samsara_torch report FOLDER ends it.")
        except OutOfMemory as error:
            write_report(result, full=False)
            log.warning(
                "The draws are saved, but the report was cut short. %s Then python -m "
                "samsara_torch report FOLDER ends it.",
                error,
            )
        return result

    def derive(self, draws: Draws, result: Result | None = None) -> Tree:
        """Store the reconstructions from `draws`, and what else a finished `result` needs."""
        tree: Tree = {"curves": {}, "occupied": {}}
        with (
            routines.using(None if self.options.compile is False else {}),
            threads.sharing(self.options.cores, in_torch=True),
        ):
            if result is not None:
                with _forgiven(), seeded(0):
                    tree |= result._with_model(self.full and result.folder is not None)
            with _forgiven():
                tree |= derive(self.model, draws)
        self.store.write(DERIVED, tree)
        return tree


@contextmanager
def _forgiven() -> Iterator[None]:
    try:
        with limited():
            yield
    except OutOfMemory as error:
        log.warning("The reconstructions are left out. %s", error)
    except Exception as error:  # a mistake in a curve must not cost the draws
        log.warning("The model's curves could not be evaluated: %r", error)
