"""Compare the catalogue with `petra-catalogs` on a case that both handle.

    python -m venv petra-env && petra-env/bin/pip install petra-catalogs
    python scripts/validate.py petra --python petra-env/bin/python

The case has equal weights, no periodic or constant parameter and no clutter. Exits with 1 if the
catalogues disagree, and with 2 if petra cannot be run.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from samsara_torch.catalog.sources import build_catalog

Floats = NDArray[np.float64]

# The second and third sources overlap, three widths apart.
MEANS = np.array([[1, 5, 0], [3, 2, 1], [3.3, 2, 1], [6, 4, -1], [8, 1, 2]])
WIDTHS = np.array([0.1, 0.3, 0.2])
PROBABILITIES = np.array([1, 1, 1, 0.7, 0.3])
MIN_SAME_LABEL = 0.99
MAX_PROBABILITY_GAP = 0.01
MAX_QUANTILE_GAP = 0.1

RUN_PETRA = """
import sys
import numpy as np
from petra.make_catalog import make_catalog_mv_normal
from petra.posterior_chain import PosteriorChain

values = np.load(sys.argv[1])
chain = PosteriorChain(values, values.shape[1], values.shape[2], trans_dimensional=True)
result = make_catalog_mv_normal(
    chain, values.shape[1], initialization_param_index=0, shuffle_seed=0
)
np.save(sys.argv[2], result.chain)
"""


def simulate(draws: int, seed: int) -> Floats:
    """Draws [draws, sources, 3] of the sources above, in shuffled slots."""
    rng = np.random.default_rng(seed)
    values = MEANS + WIDTHS * rng.standard_normal((draws, *MEANS.shape))
    values[rng.random((draws, len(MEANS))) > PROBABILITIES] = np.nan
    return np.stack([rng.permutation(draw) for draw in values])


def run_petra(values: Floats, python: str) -> Floats:
    """Petra's relabelling [draws, sources, P] of `values`, of the same shape."""
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "given.npy"), Path(folder, "result.npy")
        np.save(given, values)
        command = [python, "-c", RUN_PETRA, str(given), str(result)]
        subprocess.run(command, check=True, capture_output=True, text=True)
        return np.load(result)


def agree(ours: Floats, theirs: Floats) -> bool:
    """Print how two relabellings [draws, sources, P] compare, and say whether they agree."""
    if ours.shape != theirs.shape:
        print(f"{ours.shape[1]} sources here, {theirs.shape[1]} from petra")
        return False
    shared = (ours[:, :, None] == theirs[:, None]).all(axis=3).sum(axis=0)
    rows, columns = linear_sum_assignment(shared, maximize=True)
    theirs = theirs[:, columns]
    same = shared[rows, columns].sum() / np.isfinite(theirs[..., 0]).sum()
    probability = [np.isfinite(chain[..., 0]).mean(axis=0) for chain in (ours, theirs)]
    quantiles = [np.nanquantile(chain, [0.05, 0.5, 0.95], axis=0) for chain in (ours, theirs)]
    gaps = (np.abs(quantiles[0] - quantiles[1]) / WIDTHS).max(axis=(0, 2))
    print("source  probability  petra   largest gap in a median or 90% bound (widths)")
    for k in rows:
        print(f"{k:6d}  {probability[0][k]:11.4f}  {probability[1][k]:.4f}  {gaps[k]:.4f}")
    print(f"individuals with the same label: {same:.2%}")
    return bool(
        same >= MIN_SAME_LABEL
        and np.abs(probability[0] - probability[1]).max() <= MAX_PROBABILITY_GAP
        and gaps.max() <= MAX_QUANTILE_GAP
    )


def main(parser: argparse.ArgumentParser) -> bool:
    parser.add_argument("--python", default=sys.executable, help="a Python with petra-catalogs")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    values = simulate(options.draws, options.seed)
    try:
        theirs = run_petra(values, options.python)
    except (OSError, subprocess.CalledProcessError) as error:
        print(getattr(error, "stderr", error), file=sys.stderr)
        print("Could not run petra. Give --python a Python with petra-catalogs.", file=sys.stderr)
        sys.exit(2)
    ours = build_catalog(values, np.ones(len(values)), ("x", "y", "z"), species="source")
    agreed = agree(ours.to_petra(), theirs)
    print("The catalogues agree." if agreed else "The catalogues DISAGREE.")
    return agreed
