"""Run crowded from empty, score its catalogue by matching.py, and report memory and storage.

python scripts/recover_crowded.py [OVERRIDE ...]
"""

import math
import resource
import sys
import tempfile
import time
from pathlib import Path

import torch
from matching import Piece, score

import samsara_torch as st
from samsara_torch.models import crowded


def recover(overrides: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        result = st.sample("crowded", f"output={scratch}", "progress=false", *overrides)
        seconds, summary = time.perf_counter() - started, result.summary
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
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
        snapshots = int(result.counts("line").sum()) * 8 * len(result.species["line"])
    complete, false = 1 - len(found.missed) / found.loud, len(found.false) / found.claimed
    worst = max(entry["rhat"] or math.inf for entry in summary["diagnostics"].values())
    print(
        f"crowded: converged {summary['converged']} (largest R-hat {worst:.3f}) "
        f"after {seconds:.0f} s ({summary['warmup_seconds']:.0f} s of warm-up), "
        f"{summary['events']:,} events; mean count {summary['species']['line']['mean_count']:.1f}\n"
        f"  {found.loud - len(found.missed)} of {found.loud} loud sources found ({complete:.1%}); "
        f"{len(found.false)} of {found.claimed} entries false ({false:.1%})\n"
        f"  ledger {stored / 2**20:.1f} MiB, {snapshots / stored:.0f} times smaller than "
        "snapshots of the "
        f"same draws; peak memory {peak:.2f} GiB"
    )
    return {
        "% of loud sources found": 100 * complete,
        "% of entries false": 100 * false,
        "ratio of snapshots to the ledger": snapshots / stored,
        "peak memory so far, GiB": peak,
    }


if __name__ == "__main__":
    found, false, *_ = recover(sys.argv[1:]).values()
    sys.exit(0 if found >= 98 and false < 1 else 1)
