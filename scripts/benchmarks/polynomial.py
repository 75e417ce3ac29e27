"""A model with a vector of correlated globals, for `benchmark.py ablate --program`.

python scripts/benchmarks/polynomial.py TERMS [OVERRIDE ...]
"""

import sys

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import samsara_torch as st


def log_likelihood(society: st.Society, powers: Tensor, x: Tensor, y: Tensor) -> Tensor:
    peaks = society["peak"]
    each = peaks["height"][..., None] * (-(((x - peaks["center"][..., None]) / 0.03) ** 2)).exp()
    return -(y - society.globals["terms"] @ powers - peaks.sum(each)).square().sum(1) / 2


def main(terms: str, *overrides: str) -> None:
    x = np.linspace(0, 1, 100)
    y = 3 + 5 * x + 6 * np.exp(-(((x - 0.6) / 0.03) ** 2))
    y += np.random.default_rng(0).normal(size=len(x))
    powers = torch.tensor(x) ** torch.arange(int(terms))[:, None]
    model = st.Model(
        st.Species("peak", {"height": (1, 10), "center": (0, 1)}, st.PoissonCount(1)),
        st.FunctionLikelihood(log_likelihood, powers=powers, x=x, y=y),
        globals={"terms": stats.multivariate_normal(np.zeros(int(terms)), 400)},
    )
    print(st.sample(model, *overrides, progress=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
