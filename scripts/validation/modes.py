"""Run random problems with several modes on default settings, against their exact weights.

Each gets two minutes. A run is wrong if a weight is off by over 4.5 of its stated errors, or if a
mode with 0.5% of the weight is never visited. The exit status is 1 if any is converged and wrong.
"""

import logging
import time
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import samsara_torch as st
from samsara_torch.checking.exactness import LIMIT
from samsara_torch.diagnostics.batches import estimate
from validation.multimodal import functions, mixtures, signals

KINDS: dict[str, Callable[[np.random.Generator], signals.Problem]] = {
    "aliases": partial(signals.aliases, plain=False),
    "peaks": partial(signals.peaks, plain=False),
    "mixture": lambda random: mixtures.problem(int(random.integers(2**31))),
    "plain aliases": partial(signals.aliases, plain=True),
    "plain peaks": partial(signals.peaks, plain=True),
    "changes": functions.changes,
    "gaussians": functions.gaussians,
}
SECONDS = 120
UNSEEN = 0.005
"""The largest weight of a mode that a right run may never visit."""
UNRESOLVED = 0.001
"""Added to each error in the test of being wrong: a lighter mode may get only a visit or two."""


@dataclass
class Outcome:
    kind: str
    converged: bool
    seconds: float
    found: np.ndarray
    errors: np.ndarray
    exact: np.ndarray

    @property
    def wrong(self) -> bool:
        off = np.abs(self.found - self.exact) > LIMIT * self.errors + UNRESOLVED
        return bool(np.where(self.found > 0, off, self.exact > UNSEEN).any())

    @property
    def scores(self) -> np.ndarray:
        """Of the modes with 1% of the weight, in stated errors."""
        real = self.exact > signals.LIGHTEST
        return (self.found - self.exact)[real] / np.maximum(self.errors[real], 1e-12)


def weigh(seed: int, *overrides: str) -> Outcome:
    kind = list(KINDS)[seed % len(KINDS)]
    model, mode, exact = KINDS[kind](np.random.default_rng(seed))
    started = time.process_time()
    result = st.sample(model, *overrides, total_seconds=SECONDS, progress=False)
    seconds, modes, weights = time.process_time() - started, result.trace(mode), result.weights
    shares = [estimate((modes == m).astype(float), weights) for m in range(len(exact))]
    found, errors = np.array([(share.mean, share.error) for share in shares]).T
    return Outcome(kind, result.converged, seconds, found, errors, exact)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("first", type=int, help="the first problem's seed")
    parser.add_argument("number", type=int, help="of problems")
    parser.add_argument("overrides", nargs="*")
    given = parser.parse_args()
    logging.getLogger("samsara_torch").setLevel(logging.ERROR)
    outcomes = []
    for seed in range(given.first, given.first + given.number):
        outcomes.append(o := weigh(seed, *given.overrides))
        shown = (o.exact > UNRESOLVED) | (o.found > UNRESOLVED)
        print(
            f"{seed} {o.kind}: {'converged' if o.converged else 'NOT CONVERGED'}, "
            f"{'WRONG' if o.wrong else 'right'}, {o.seconds:.0f} s; {o.found[shown].round(3)} "
            f"for {o.exact[shown].round(3)}; scores {o.scores.round(2).tolist()}",
            flush=True,
        )
    converged = [o for o in outcomes if o.converged]
    scores = np.concatenate([[], *(o.scores for o in converged)])
    wrong = sum(o.wrong for o in converged)
    print(
        f"{len(converged)} of {len(outcomes)} converged, and {wrong} of those are wrong. The 90% "
        f"intervals cover {(np.abs(scores) < 1.645).mean():.1%} of {len(scores)} weights."
    )
    return not wrong
