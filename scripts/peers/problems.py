"""The benchmark problems in NumPy, for the peers, which run in an environment without torch.

Both peers put a flat prior on the count and draw births from the parameter prior, so everything
else about the target goes into the likelihood.
"""

import math

import numpy as np
from scipy.special import gammaln

BOX = ((-5.0, 4.0), (-8.0, 4.0))


def analytic_terms(points: np.ndarray) -> np.ndarray:
    """log(5 * density * box volume) of each of `points` [n, 2]."""
    x, y = points.T
    density = (
        8 / 0.2 * np.exp(-2.5 * ((x + 3) ** 2 + y**2))
        + 4 / math.sqrt(0.013) * np.exp(-((x + 1.5) ** 2) / 2.6 - 50 * (y + 3) ** 2)
        + 6 / math.sqrt(0.75) * np.exp(-(x**2 - x * (y - 1) + (y - 1) ** 2) / 1.5)
    )
    return np.log(density * (5 * 108 / (18 * 2 * math.pi)) + 1e-300)


class Mixture:
    """The gmm posterior over (log unnormalised weight, mean, log variance).

    The Gaussians in `reference` serve as the peers' prior and so as their birth proposal. They
    have the real prior's centre and width or, if `tuned`, are set by hand to where newcomers are
    accepted, which takes knowing the answer.
    """

    def __init__(self, points: np.ndarray, tuned: bool) -> None:
        self.points, self.centre, self.rate = points, points.mean(), 0.02 * points.var(ddof=1)
        like_prior = [[-0.58, 1.28], [self.centre, 1.0], [math.log(self.rate), 0.97]]
        self.reference = np.array(
            [[-3.5, 2.0], [self.centre, 2.0], [-2.0, 1.7]] if tuned else like_prior
        )

    def corrections(self, theta: np.ndarray) -> np.ndarray:
        """log(real prior / reference) of each of `theta` [n, 3]."""
        log_weight, mean, log_variance = theta.T
        scaled = (self.rate + 0.1 * (mean - self.centre) ** 2) * np.exp(-log_variance)
        real = log_weight - np.exp(log_weight) - 2 * log_variance - scaled
        level = 1.5 * math.log(self.rate) - gammaln(1.5) + math.log(0.2 / (2 * math.pi)) / 2
        centres, widths = self.reference.T
        reference = -(((theta - centres) / widths) ** 2) / 2 - np.log(
            widths * math.sqrt(2 * math.pi)
        )
        return real + level - reference.sum(1)

    def log_likelihood(self, theta: np.ndarray) -> float:
        log_weight, mean, log_variance = theta.T[..., None]
        shapes = np.exp((self.points - mean) ** 2 * (-0.5 * np.exp(-log_variance)))
        density = np.exp(log_weight - log_variance / 2)[:, 0] @ shapes / np.exp(log_weight).sum()
        return (
            np.log(density + 1e-300).sum() + self.corrections(theta).sum() - gammaln(len(theta) + 1)
        )

    def start(self, components: np.ndarray) -> np.ndarray:
        """From NaN-padded (weight, mean, variance) rows."""
        weight, mean, variance = components[~np.isnan(components[:, 0])].T
        return np.column_stack(
            [np.log(weight * np.random.gamma(len(weight))), mean, np.log(variance)]
        )


def sines(theta: np.ndarray, t: np.ndarray) -> np.ndarray:
    amplitude, frequency, chirp = np.exp(theta[:, :3].T[..., None])
    return amplitude * np.cos((2 * np.pi * frequency + np.pi * chirp * t) * t + theta[:, 3:])


def lorentzians(theta: np.ndarray, t: np.ndarray) -> np.ndarray:
    amplitude, width, center = theta.T[..., None]
    return amplitude * width**2 / (width**2 + (t - center) ** 2)
