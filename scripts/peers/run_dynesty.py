"""The evidence of the gmm model at one fixed count, by nested sampling."""

import json
import math
import sys
import time

import dynesty
import numpy as np
from scipy import special


def evidence(points: np.ndarray, count: int, live: int, seed: int) -> dict[str, float]:
    centre, rate = points.mean(), 0.02 * points.var(ddof=1)

    def prior(unit: np.ndarray) -> np.ndarray:
        # Weights come out in descending order, which leaves one of the k! identical modes and the
        # same evidence: sorted exponentials are sums of scaled spacings.
        spacings = -np.log(unit[:count]) / np.arange(1, count + 1)
        weights = spacings[::-1].cumsum()[::-1]
        variances = rate / special.gammaincinv(1.5, unit[count : 2 * count])
        means = centre + np.sqrt(variances / 0.2) * special.ndtri(unit[2 * count :])
        return np.concatenate([weights / weights.sum(), variances, means])

    def log_likelihood(theta: np.ndarray) -> float:
        weights, variances, means = theta.reshape(3, count)
        shapes = np.exp(np.square(points - means[:, None]) * (-0.5 / variances[:, None]))
        return float(np.log(weights / np.sqrt(2 * math.pi * variances) @ shapes + 1e-300).sum())

    started = time.perf_counter()
    sampler = dynesty.NestedSampler(
        log_likelihood,
        prior,
        3 * count,
        nlive=live,
        sample="rslice",
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(dlogz=0.1, print_progress=False)
    found = sampler.results
    return {
        "log_evidence": found.logz[-1],
        "error": found.logzerr[-1],
        "seconds": time.perf_counter() - started,
    }


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    print(
        json.dumps(
            evidence(
                np.load(asked["arrays"])["points"], asked["count"], asked["live"], asked["seed"]
            )
        )
    )
