"""Compiled code that is wrong in one corner is caught in the run, and leaves no draw behind."""

import numpy as np
import pytest
import torch
from harness import IN_C, QUICK, make_sampler, miswrite, one_column
from signal_problems import crowd

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.engine import ensemble
from samsara_torch.engine.comparison import Disagreement
from samsara_torch.entry import run
from samsara_torch.families.mixtures import telescope
from samsara_torch.families.signals.moves import tracing
from samsara_torch.native import pointwise

SHORT = {**QUICK, "device": "cpu", "chains": 8, "warmup": {"max_generations": 100}}
X = np.arange(400.0)


def line(x, height, center):
    return height * (-0.5 * ((x - center) / 1.5) ** 2).exp()


def one_line(template=line):
    y = template(torch.tensor(X), 20.0, 390.0).numpy() + np.random.default_rng(0).normal(size=400)
    lines = st.Species("line", {"height": (3, 40), "center": (0, 399)}, st.PoissonCount(1))
    return st.Model(lines, st.SignalLikelihood(X, y, {"line": template}, sigma=1))


def wrong_in_a_corner(monkeypatch, value):
    """Only heights above 20.5, a third of the posterior at most, and only near the data's end."""
    call = "g->n, row);"
    fault = f"""
        double *out = row;
        const double *p = g->parameters + r * g->size;
        if (p[0] > 20.5 && p[1] > 385 && g->n == 400) out[390] = {value};"""
    assert call in pointwise._SOURCE
    monkeypatch.setattr(pointwise, "_SOURCE", pointwise._SOURCE.replace(call, call + fault))


def test_a_nan_in_c_is_left_to_torch(monkeypatch):
    wrong_in_a_corner(monkeypatch, "NAN")
    model = one_line()
    draws = st.sample(model, generations=50, **SHORT).thinned()
    np.testing.assert_allclose(draws.log_likelihood.ravel(), model.likelihood(draws.society))
    assert np.nanmax(draws.values("line")[..., 0]) > 20.5


def test_a_wrong_template_gives_way_to_torch(monkeypatch, caplog):
    wrong_in_a_corner(monkeypatch, "out[390] * 0.95")
    found = st.sample(one_line(), generations=50, **SHORT)
    assert "goes on in torch" in caplog.text and "from torch" in " ".join(found.warnings)
    plain = st.sample(one_line(), generations=50, compile=False, **SHORT)
    np.testing.assert_array_equal(found.log_posterior, plain.log_posterior)


def test_the_change_to_torch_is_reported_when_time_runs_out_before_the_inspection(monkeypatch):
    wrong_in_a_corner(monkeypatch, "out[390] * 0.95")
    monkeypatch.setattr(
        run.Run, "_limit_reached", lambda self: self.progress.disagreement and "total_seconds"
    )
    found = st.sample(one_line(), **SHORT)
    assert found.summary["stopped_by"] == "total_seconds" and not found.draws
    assert sum("draws are from torch" in text for text in found.warnings) == 1


def test_without_the_comparison_that_template_gives_wrong_draws(monkeypatch):
    wrong_in_a_corner(monkeypatch, "out[390] * 0.95")
    monkeypatch.setattr(ensemble, "compare", lambda *_: None)
    model = one_line()
    draws = st.sample(model, generations=50, **SHORT).thinned()
    error = np.abs(draws.log_likelihood.ravel() - model.likelihood(draws.society).numpy())
    assert 0.01 < (error > 0.01).mean() < 0.6


def test_stored_draws_are_dropped_and_a_resumed_run_stays_in_torch(tmp_path, monkeypatch):
    settings = {**SHORT, "output": tmp_path, "resume": True, "tensorboard": True}
    st.sample(one_line(), generations=100, **settings)
    wrong_in_a_corner(monkeypatch, "out[390] * 0.95")
    st.sample(one_line(), generations=200, **settings)
    monkeypatch.undo()
    st.sample(one_line(), generations=300, **settings)
    plain = st.sample(one_line(), generations=300, compile=False, **SHORT)
    np.testing.assert_array_equal(st.load(tmp_path).log_posterior, plain.log_posterior)


def disagrees(model, mutation=None, **options):
    sampler = make_sampler(model, None, mutation, chains=8, warmup_max=200, **IN_C, **options)
    with pytest.raises(Disagreement) as caught:
        while not sampler.warm:
            sampler.warm_up()
    return str(caught.value)


def test_a_mixture_sweep_is_compared_before_death_rates_replace_its_total(monkeypatch):
    miswrite(monkeypatch, telescope, "g->total[c] = total", "g->total[c] = total + (total < -6)")
    assert "log-likelihood" in disagrees(one_column(), moves.Telescope(), rates="varying")


def test_a_prior_that_is_wrong_in_c_is_caught(monkeypatch):
    """The likelihood cannot show it. The check at the start is made blind to it."""
    functions, agrees = tracing._functions, tracing.Traced.agrees
    monkeypatch.setattr(
        tracing, "_functions", lambda *x: functions(*x).replace("*out = ", "*out = 0.1 + ")
    )
    monkeypatch.setattr(tracing, "_PROBES", 3)
    monkeypatch.setattr(tracing.Traced, "agrees", lambda own, x: x.size == 3 or agrees(own, x))
    assert "prior" in disagrees(crowd())


def test_a_gain_on_a_slice_is_kept():
    def dimmed(x, height, center):
        gain = torch.ones_like(x)
        gain[..., 380:] = 0.5
        return gain * line(x, height, center)

    result = st.sample(one_line(dimmed), generations=100, **SHORT)
    assert abs(result.catalog("line")[0].median["height"] - 20) < 4
    assert "from torch" not in " ".join(result.warnings), "the tracer itself should refuse it"


def test_a_negative_number_has_whole_powers():
    n = np.arange(60.0)
    y = 40 * (-0.5) ** n + np.random.default_rng(0).normal(size=60)
    echoes = st.Species("echo", {"height": (3, 40), "rho": (-0.9, 0.9)}, st.FlatCount(1, 1))
    likelihood = st.SignalLikelihood(n, y, {"echo": lambda n, height, rho: height * rho**n * 2}, 1)
    result = st.sample(st.Model(echoes, likelihood), generations=100, **SHORT)
    assert abs(result.catalog("echo")[0].median["rho"] + 0.5) < 0.06
    assert "from torch" not in " ".join(result.warnings)
