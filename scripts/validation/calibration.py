"""Do reported errors cover the truth? Runs of analytic on 128 chains, stopping rule included."""

from argparse import ArgumentParser

import numpy as np
from scipy import stats

import samsara_torch as st

TRUTH = 5 * 0.9993
"""The Poisson mean, times the share of the target's density that lies inside the prior."""


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("seeds", type=int, nargs="?", default=50, help="the number of runs")
    seeds = parser.parse_args().seeds
    runs = (st.sample("analytic", seed=seed, chains=128, progress=False) for seed in range(seeds))
    entries = [run.summary["species"]["point"] for run in runs]
    z = np.array([(entry["mean_count"] - TRUTH) / entry["mean_count_error"] for entry in entries])
    covered = int((np.abs(z) < stats.norm.ppf(0.95)).sum())
    p = stats.binomtest(covered, seeds, 0.9).pvalue
    print(f"The 90% interval covers the mean count in {covered} of {seeds} runs (p = {p:.2f}).")
    print(
        f"Errors in units of the reported error: mean {z.mean():.2f}, RMS "
        f"{np.mean(z**2) ** 0.5:.2f}."
    )
    long = st.sample(
        "analytic",
        chains=5,
        generations=60_000,
        target_ess=None,
        thin=10,
        compile=False,
        progress=False,
    )
    psrf = long.distance_tests("point", references=150).psrf.max()
    print(f"Largest PSRF over 150 reference points, 5 chains of 60,000 generations: {psrf:.4f}.")
    return p > 0.01 and psrf < 1.003
