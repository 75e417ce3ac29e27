"""Run crowded from empty, score its catalogue by matching.py, and report memory and storage.

It passes if the run converges, 98% of the loud lines are found, and under 1% of the loud entries
are false.
"""

import math
import os
import resource
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path

import torch

import samsara_torch as st
from samsara_torch.models import crowded
from validation.matching import Piece, score


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("overrides", nargs="*")
    overrides = parser.parse_args().overrides
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        result = st.sample("crowded", f"output={scratch}", "progress=false", *overrides)
        seconds, summary = time.perf_counter() - started, result.summary
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        cpu = sum(os.times()[:4])  # since the command, with that of the other cores
        sources, seed = (result.config["model"][key] for key in ("sources", "seed"))
        values, truth = crowded.inject(sources, seed)
        bins = torch.arange(len(values), dtype=torch.float64)

        def whitened(lines: torch.Tensor) -> Piece:
            near = slice(max(0, int(lines[:, 1].min()) - 24), int(lines[:, 1].max()) + 25)
            total = crowded.line(bins[near], *lines.T[..., None]).sum(0)
            return 2 * near.start, torch.view_as_real(total).flatten().numpy() * 2**0.5

        found = score(result, "line", truth["line"].values[0], whitened)
        assert result.folder is not None
        stored = sum(path.stat().st_size for path in Path(result.folder, "samples").iterdir())
    complete, false = 1 - len(found.missed) / found.loud, len(found.false) / found.claimed
    worst = max(entry["rhat"] or math.inf for entry in summary["diagnostics"].values())
    print(
        f"crowded: converged {summary['converged']} (largest R-hat {worst:.3f}) "
        f"after {seconds:.0f} s ({summary['warmup_seconds']:.0f} s of warm-up), {cpu:.0f} CPU s, "
        f"{summary['events']:,} events; mean count {summary['species']['line']['mean_count']:.1f}\n"
        f"  {found.loud - len(found.missed)} of {found.loud} loud sources found ({complete:.1%}); "
        f"{len(found.false)} of {found.claimed} entries false ({false:.1%})\n"
        f"  draws {stored / 2**30:.2f} GiB; peak memory {peak:.2f} GiB"
    )
    return summary["converged"] and complete >= 0.98 and false < 0.01
