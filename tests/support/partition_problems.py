"""Small partitions whose data are weak enough for the harness to weigh draws from the prior."""

from functools import cache

import numpy as np
from scipy import sparse

import samsara_torch as st

X = np.linspace(0.05, 0.95, 7)
Y = np.array([0.9, 1.2, 0.1, -0.8, -0.5, 0.7, 0.4])


def lattice(side, axes):
    unit = (np.arange(side) + 0.5) / side
    return np.stack(np.meshgrid(*[unit] * axes), -1).reshape(-1, axes)


@cache
def steps(linear=False):
    """Change points, with a prior that depends on position and an unknown noise level."""
    level = {"level": lambda position: st.Normal(0.5 - position, 0.6 + position / 2)}
    layers = st.Layers(
        "change", {"position": (0, 1)}, level, st.PoissonCount(1.5, 0, 5), linear=linear
    )
    shared = {**layers.ends, "noise": (0.6, 1.5)}
    return st.Model(layers, st.FieldLikelihood(X, Y, "noise"), globals=shared)


@cache
def shuffled_steps():
    """Points out of order, repeated, masked and beyond the bounds, under an uneven prior."""
    x, y = np.array([0.7, 0.1, 1.2, 0.4, 0.4, -0.1, 0.55]), np.ma.masked_equal(Y, 0.4)
    axis, level = {"position": st.TruncatedNormal(0.3, 0.4, 0, 1)}, {"level": st.Normal(0.2, 0.8)}
    layers = st.Layers("change", axis, level, st.PoissonCount(1.5, 1, 4))
    return st.Model(layers, st.FieldLikelihood(x, y, 0.6 + X / 2), globals=layers.ends)


@cache
def ledges():
    """Flat priors throughout, with data that press on their bounds."""
    layers = st.Layers("change", {"position": (0, 1)}, {"level": (-0.5, 0.8)}, st.FlatCount(0, 4))
    return st.Model(layers, st.FieldLikelihood(X, Y, 0.7), globals=layers.ends)


@cache
def strata(linear=False):
    """Two fields on a line, with tabulated and skewed priors, each measured with its own noise."""
    fields = {"a": {0.2: (-1, 1), 0.8: (-2, 0.5)}, "b": st.LogUniform(0.3, 3)}
    count = st.PoissonCount(2.5, 1, 6)
    cells = st.Voronoi("cell", {"z": (0, 1)}, fields, count, linear=linear)
    data = {"a": np.ma.masked_greater(Y, 1), "b": 1 + Y**2}
    sigma = {"a": 1 + X, "b": lambda scale: scale * (1 + X)}
    return st.Model(cells, st.FieldLikelihood(X, data, sigma), globals={"scale": (0.8, 1.6)})


@cache
def tiles(axes=2, dense=False):
    """Sums over the points of a lattice, with a prior on the sites that is not flat."""
    points, random = lattice(8 - 2 * axes, axes), np.random.default_rng(axes)
    rays = random.uniform(size=(6, len(points))) * (random.uniform(size=(6, len(points))) < 0.14)
    box = {"x": st.TruncatedNormal(0.3, 0.5, 0, 1), "y": (0, 1), "z": (0, 1)}
    value = {"v": (-2, 2) if dense else st.Normal(0, 1)}
    cells = st.Voronoi("cell", dict(list(box.items())[:axes]), value, st.PoissonCount(3, 1, 7))
    operator = rays + 0.1 if dense else sparse.csr_array(rays)
    return st.Model(cells, st.FieldLikelihood(points, Y[:6], 0.7, operator))


@cache
def crust(batched=False):
    """A forward model of the layers that is not linear, and takes a global parameter."""

    def forward(speed, start, end, thickness, offset):
        delay, middle = (thickness / speed).sum(-1), (speed * (end**2 - start**2)).sum(-1)
        return {"delay": delay[..., None] + offset, "middle": middle[..., None]}

    layers = st.Layers("change", {"depth": (0, 1)}, {"speed": (0.5, 2)}, st.PoissonCount(1.5, 0, 5))
    data, sigma = {"delay": [1.2], "middle": [1.4]}, {"delay": "noise", "middle": 0.3}
    shared = {**layers.ends, "offset": (-0.2, 0.2), "noise": (0.2, 0.5)}
    likelihood = st.ForwardLikelihood(forward, data, sigma, batched=batched)
    return st.Model(layers, likelihood, globals=shared)
