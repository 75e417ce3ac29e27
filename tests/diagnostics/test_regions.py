"""A crowded field is judged region by region."""

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.diagnostics import verdict
from samsara_torch.diagnostics.regions import Regions
from samsara_torch.model.draws import Draws
from samsara_torch.models import crowded

CHAINS, DRAWS, SOURCES = 8, 200, 20


@pytest.fixture(scope="module")
def model():
    return crowded.build(SOURCES)


def field(model, companion=slice(0), shifted=0.0):
    """Lines that jitter. The first chain has a `companion` at 1,000 in those draws, and its
    line at 2,100 is `shifted`."""
    torch.manual_seed(0)
    society = model.draw(CHAINS * DRAWS, {"line": SOURCES + 1})
    values, alive = society["line"].values, society["line"].alive
    places = torch.tensor([100.0 + 250 * i for i in range(SOURCES)] + [1000.0])
    values[..., 1] = places + 0.1 * torch.randn(len(values), SOURCES + 1)
    values[:DRAWS, 8, 1] += shifted
    alive[:, -1] = False
    alive[:DRAWS][companion, -1] = True
    ones = np.ones((CHAINS, DRAWS))
    society = society.replace("line", society["line"].like(values, alive))
    return Draws(np.arange(DRAWS), ones, ones, ones, society)


def lagging(model, draws):
    """Through a checkpoint."""
    regions = Regions()
    regions.add(draws.select(slice(100)), model)
    regions = Regions(regions.state())
    regions.add(draws.select(slice(100, None)), model)
    assert len(regions) == 14
    return [(region.low, region.high) for region in regions.above(verdict.MAX_REGION_RHAT)]


def test_a_brief_companion_is_forgiven(model):
    assert not lagging(model, field(model)) and not lagging(model, field(model, slice(20, 50)))


def test_a_chain_that_keeps_a_companion_is_found(model):
    assert lagging(model, field(model, slice(None))) == [(768, 1152)]


def test_a_chain_that_keeps_a_source_elsewhere_is_found(model):
    assert lagging(model, field(model, shifted=1.0)) == [(1920, 2304)]


def test_the_verdict_and_the_summary_name_the_regions(model):
    """No move can take the first chain's line to where the others have theirs."""
    start = model.draw(CHAINS, {"line": 1})
    start["line"].values[:, 0] = torch.tensor([3.0, 1000, 3, 1])
    start["line"].values[0, 0, 1] = 2000
    priors = {"log_amplitude": (2, 4), "frequency": (0, 5242), "width": (2, 5), "phase": (0, 6.3)}
    species = st.Species("line", priors, st.FlatCount(1, 1))
    data = crowded.line(
        torch.arange(5243.0).double(), *start["line"].values[:2, 0].T[..., None]
    ).sum(0)
    stuck = st.Model(species, crowded.spectrum_model(data.numpy()).likelihood)
    settings = {"generations": 1000, "chains": CHAINS, "warmup": {"max_generations": 100}}
    result = st.sample(stuck, start=start, mutation="fisher", **settings, **QUICK)
    assert {(r["low"], r["high"]) for r in result.summary["lagging_regions"]} == {
        (768, 1152),
        (1920, 2304),
    }
    assert not result.converged
    assert any("in 2 of 14 regions: line with frequency from" in w for w in result.warnings)
