"""What both peers need for the tomography: the problem, and sums over each chain's states."""

import json
import random
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse


class Problem:
    """`starts` are arrays [cells, 3] of x, y and slowness."""

    def __init__(self, arrays: Any) -> None:
        self.points, self.data, self.sigma = (
            arrays["points"],
            arrays["data"],
            float(arrays["sigma"]),
        )
        self.rays = sparse.csr_array(arrays["rays"])
        self.slowness, self.counts = arrays["slowness"].tolist(), arrays["counts"].tolist()
        self.starts = [rows[~np.isnan(rows[:, 0])] for rows in arrays["starts"]]
        self.calls = 0

    def log_likelihood(self, field: np.ndarray) -> float:
        self.calls += 1
        residual = self.rays @ field - self.data
        return -0.5 * float(residual @ residual) / self.sigma**2

    def answer(self, seconds: float, states: list[list[tuple[int, np.ndarray]]]) -> dict[str, Any]:
        """From each chain's `states`, which are a count and a field."""
        calls = self.calls
        series = [np.array([[n, self.log_likelihood(f), *f] for n, f in chain]) for chain in states]
        return {
            "seconds": seconds,
            "calls": calls,
            "means": [x.mean(0).tolist() for x in series],
            "variances": [x.var(0).tolist() for x in series],
        }


def serve(solve: Callable[[dict[str, Any], Problem], dict[str, Any]]) -> None:
    """Read a JSON request from the command line, and print the answer."""
    request = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")  # Eryn warns whenever a proposal leaves the prior
    np.random.seed(request["seed"])
    random.seed(request["seed"])
    print(json.dumps(solve(request, Problem(np.load(request["arrays"])))))
