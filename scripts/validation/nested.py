"""The paper's cross-check: Bayes factors between counts, against fixed-count nested sampling.

The paper used raynest, whose release on PyPI does not build, so this uses dynesty.
"""

import math
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path

import torch
from benchmarks.common import Bench

import samsara_torch as st


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("live", type=int, nargs="?", default=500, help="dynesty's live points")
    live = parser.parse_args().live
    torch.set_num_threads(1)
    started = time.perf_counter()
    result = st.sample("gmm", progress=False)
    seconds = time.perf_counter() - started
    counts = [k for k, p in result.count_posterior("mix").items() if p > 0.01]
    with tempfile.TemporaryDirectory() as scratch:
        arrays = {"points": result.data["points"][:, 0]}
        nested = {
            k: Bench(Path(scratch)).peer("dynesty", arrays, count=k, live=live) for k in counts
        }
    base, agree = counts[0], result.converged
    for k in counts[1:]:
        ours, error = result.log_bayes_factor("mix", k, base)
        theirs = nested[k]["log_evidence"] - nested[base]["log_evidence"]
        their_error = math.hypot(nested[k]["error"], nested[base]["error"])
        apart = abs(ours - theirs) / math.hypot(error, their_error)
        agree &= apart < 3
        print(
            f"log Bayes factor, {k} against {base}: ours {ours:.2f} +/- {error:.2f}, dynesty "
            f"{theirs:.2f} +/- {their_error:.2f} ({apart:.1f} standard errors apart)"
        )
    print(
        f"Time on one core: ours {seconds:.0f} s, dynesty "
        f"{sum(n['seconds'] for n in nested.values()):.0f} s"
    )
    return agree
