"""Bad models and settings get one clear message, and awkward but valid ones work."""

import math
import re

import numpy as np
import pytest
import torch
from harness import QUICK, blobs, coupled
from signal_problems import X, bump, bump_species
from torch.distributions import Normal, Uniform

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.entry.api import prepare
from samsara_torch.errors import ConfigError, DataError, ModelError

SMALL = {**QUICK, "chains": 4, "generations": 100, "warmup": {"max_generations": 0}}


def unit(count=None):
    return st.Species("s", {"x": (0, 1)}, count or st.PoissonCount(2))


@pytest.mark.parametrize("value", [math.nan, math.inf, "raise"])
@pytest.mark.parametrize("kind", ["torch", "numpy", "terms"])
def test_a_failing_likelihood_names_the_chain_and_keeps_the_draws(kind, value, tmp_path):
    def term(x):
        bad = x > 0.999
        if value == "raise" and bad.any():
            raise ZeroDivisionError("no good")
        return torch.zeros_like(x).masked_fill(bad, 0 if value == "raise" else value)

    likelihood = {
        "torch": lambda society: society["s"].sum(term(society["s"]["x"])),
        "numpy": st.NumpyLikelihood(lambda society: term(torch.as_tensor(society["s"]["x"])).sum()),
        "terms": st.IndependentLikelihood({"s": term}),
    }[kind]
    settings = {
        **SMALL,
        "chains": 2,
        "generations": 50_000,
        "birth": "prior",
        "mutation": "prior",
        "target_ess": None,
    }
    with pytest.raises(
        ModelError, match=r"likelihood (is (nan|inf)|raised ZeroDivisionError.*) in chain [01] at"
    ) as caught:
        st.sample(st.Model(unit(), likelihood), output=tmp_path, **settings)
    assert max(map(float, re.findall(r"'x': ([\d.e-]+)", str(caught.value)))) > 0.999
    kept = st.load(tmp_path)
    assert kept.draws == caught.value.result.draws > 0 and np.isfinite(kept.log_posterior).all()
    assert kept.summary["stopped_by"] == "error"


def test_a_nan_next_to_the_chain_is_reported():
    def nan_when_empty(society):
        return (society["s"].sum(society["s"]["x"]) / society["s"].count).log()

    with pytest.raises(ModelError, match=r"log-likelihood is nan in chain \d at \{'s': \[\]\}"):
        st.sample(st.Model(unit(), nan_when_empty), start={"s": 1}, **SMALL)


def test_a_nan_proposal_ratio_is_reported():
    class Broken(moves.Metropolis):
        def candidate(self, theta, society):
            return theta, theta[:, 0] * math.nan

    with pytest.raises(ModelError, match="proposal ratio is NaN"):
        st.sample(st.Model(unit()), mutation=Broken(), **SMALL)


def test_a_start_at_zero_posterior_is_escaped_or_reported():
    def needs(count):
        return lambda society: (society["s"].count >= count).double().log()

    assert st.sample(st.Model(unit(), needs(3)), **SMALL).counts("s").min() == 3
    with pytest.raises(ModelError, match="posterior is zero.*Give a start"):
        st.sample(st.Model(unit(st.FlatCount(0, 5)), needs(6)), **SMALL)


def test_a_chosen_start():
    start = {"blob": [{"x": 0.25, "size": 1.0, "angle": 2.0}]}
    assert st.sample(blobs(), start=start, **SMALL).society(0).individuals(3) == start


@pytest.mark.parametrize(
    "overrides, settings, message",
    [
        (["sede=1"], {}, "no setting 'sede'.*seed"),
        (["max_seconds=1"], {}, r"Did you mean run.max_seconds\?"),
        (["+run.generation=5"], {}, "no setting 'run.generation'.*run.generations"),
        ([], {"chain": 5}, "no setting 'chain'.*chains"),
        ([], {"chains": 0}, "chains=0.*whole number"),
        ([], {"seed": -1}, "seed=-1"),
        ([], {"rates": "fast"}, "one of fixed_birth, varying"),
        ([], {"device": "cuda:99"}, "device=cuda:99 is absent.*device=cpu"),
        ([], {"device": "tpu"}, "not supported"),
        ([], {"resume": True}, "output=FOLDER"),
        ([], {"span": 3}, "span has no effect"),
        ([], {"hottest": 0.1}, "hottest has no effect"),
        (["data.columns=a"], {}, "data.columns has no effect"),
        (["data.path=points.csv"], {}, "takes no data"),
        (["birth=nonsense"], {}, "mitosis"),
        (["birth=niw_beta"], {}, "NIWBetaBirth cannot serve 'point'"),
        (["mutation=block_jump"], {}, "BlockJump cannot serve"),
        (["mutation=gibbs"], {}, "BlockedGibbs cannot serve.*mutation=gaussian"),
        (["mutation=fisher"], {}, "needs a template"),
        (["mutation=split_merge", "mutation.split_merge.amplitude=z"], {}, "name the parameter"),
        (["birth.auto.rate=0"], {}, "rate must be a positive"),
        (["birth=mitosis", "birth.mitosis.strength=[1,2,3]"], {}, "one for each of"),
        (["birth=mitosis", "+birth.mitosis.keep=0.5"], {}, "keep"),
        (["mutation=mitosis", "mutation.mitosis.keep=2"], {}, "keep must be"),
        (["+birth@moves.pont.birth=prior"], {}, "moves.pont"),
        (
            ["birth=prior", "+birth@moves.point.birth=mitosis"],
            {},
            "birth=prior would have no effect",
        ),
        (
            ["+species.point.parameters.extra=[0,1]", "~species.point.parameters.theta_1"],
            {},
            "theta_1",
        ),
        (["+model.colour=red"], {}, "colour"),
        (["species.point.parameters.theta_1=[4,-5]"], {}, "theta_1.*low < high"),
        (["species.point.parameters.theta_1=[0,inf]"], {}, "theta_1.*finite"),
        (
            ["species.point.count.minimum=5", "species.point.count.maximum=2"],
            {},
            "minimum <= maximum",
        ),
        ([], {"chains": 10**9}, r"need about .* TiB.*Set chains="),
        ([], {"start": {"point": [{"theta_1": 99, "theta_2": 0}]}}, "outside its prior"),
        ([], {"start": {"pint": 2}}, "pint"),
        ([], {"birth": moves.GaussianMutation()}, "must be a Birth"),
    ],
)
def test_bad_settings(overrides, settings, message, tmp_path):
    with pytest.raises(ConfigError, match=f"(?s){message}"):
        st.sample(
            "analytic",
            *overrides,
            **{
                **SMALL,
                **({} if "resume" in settings else {"output": tmp_path / "run"}),
                **settings,
            },
        )
    assert not (tmp_path / "run").exists()


def signals(template=bump, x=X, data=X, **options):
    return st.Model(bump_species(), st.SignalLikelihood(x, data, {"bump": template}, **options))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: st.Species("s", {"x": Uniform(0, math.inf)}), "finite"),
        (lambda: st.Species("s", {"x": 3}), "torch distribution"),
        (lambda: st.Species("s", {"x": Normal(0, 1)}, periodic=["x"]), "cannot be periodic"),
        (lambda: st.Species("s", {"x": (0, 1)}, count=3), "PoissonCount"),
        (lambda: st.CountPrior([0.5, 0, 0.5]), "zero between"),
        (lambda: st.MixtureSpecies("m", {"x": (0, 1)}, st.PoissonCount(1)), "minimum=1"),
        (lambda: st.Model([unit(), unit()]), "distinct names"),
        (lambda: st.Model(st.Species("s", {"x": lambda mu: Normal(mu, 1)})), "argument 'mu'"),
        (
            lambda: st.Model(unit(), lambda society: society["s"]["x"]),
            r"one value per society, shape \(4,\)",
        ),
        (lambda: st.Model(unit(), lambda society: 0.0), "returned float"),
        (lambda: signals(), "either sigma or spectrum"),
        (lambda: signals(sigma=0.0), "positive"),
        (lambda: signals(sigma=np.ones(3)), "shape"),
        (lambda: signals(data=X[1:], sigma=1), r"\(11,\) for \(12,\)"),
        (lambda: signals(data=np.where(X > 0.5, np.nan, X), sigma=1), r"not finite at index \[6\]"),
        (lambda: signals(x=X**2, spectrum=1.0), "evenly spaced"),
        (lambda: signals(lambda x, height: height, sigma=1), "argument 'height'"),
        (
            lambda: signals(lambda x, amplitude: amplitude[..., 0], sigma=1),
            "must return a torch tensor of shape",
        ),
        (lambda: signals(lambda x, amplitude: 1j * amplitude, sigma=1), "complex"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises((ConfigError, DataError), match=message):
        st.sample(build(), **SMALL)


def test_signals_refuse_single_precision_and_tempering_needs_a_proper_prior():
    with pytest.raises(ConfigError, match="float64"):
        st.sample(signals(sigma=1), dtype="float32", **SMALL)
    with pytest.raises(ConfigError, match="proper count prior"):
        st.sample(st.Model(unit(st.FlatCount())), temperatures=2, **SMALL)


def test_a_runaway_count_is_stopped():
    model = st.Model(unit(st.FlatCount()), st.IndependentLikelihood({"s": lambda x: 3 + 0 * x}))
    with pytest.raises(ModelError, match="run away to 3..,.*run.max_count=300"):
        st.sample(model, **{**SMALL, "generations": 5000})


@pytest.mark.parametrize("chains", [1, 3, 7])
def test_any_number_of_chains(chains):
    result = st.sample(coupled(), **{**SMALL, "chains": chains, "warmup": {"max_generations": 500}})
    assert result.weights.shape == (chains, 20) and (result.weights > 0).all()


def test_a_species_that_is_always_empty():
    model = st.Model(
        [unit(st.PoissonCount(1e-12)), st.Species("none", {"x": (0, 1)}, st.FlatCount(0, 0))]
    )
    result = st.sample(model, **{**SMALL, "generations": 300, "warmup": {"max_generations": 300}})
    assert result.count_posterior("s") == result.count_posterior("none") == {0: 1.0}
    assert result.converged and len(result.catalog("s")) == 0


@pytest.mark.parametrize(
    "experiment, text, message",
    [
        ("gmm", "x\n1.5\n", "at least 2 points"),
        ("gmm", "x,y\n1,7\n2,7\n4,7\n", "Column 1 .* is constant"),
        ("gmm", "x,y\n1.5,3\n2.5,5\n4.5,9\n", "linear function"),
        ("galaxy", "v\n1.5\n", "two distinct values"),
        ("galaxy", "v\n2\n2\n2\n", "two distinct values"),
        ("galaxy", "v,w\n2.5,1\n3.5,4\n", "data.columns"),
        ("coal", "day\n5\n50000\n", "model.window"),
        ("sine_lorentzian", "t,y\n0,1e-22\n500,2e-22\n", "data.columns"),
    ],
)
def test_degenerate_data(experiment, text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        st.sample(experiment, data={"path": tmp_path / "data.csv"}, **SMALL)


@pytest.mark.parametrize(
    "experiment, text",
    [
        ("gmm", "x\n1\n1\n1\n1\n5\n5\n"),
        ("coal", "day\n100\n"),
        ("coal", "day\n0\n100\n100\n40907\n"),
        ("sine_lorentzian", "time,value\n500,1e-23\n"),
    ],
)
def test_ties_and_single_points_run(experiment, text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    result = st.sample(experiment, data={"path": tmp_path / "data.csv"}, **SMALL)
    assert np.isfinite(result.log_posterior).all()


def test_a_starting_society_outside_the_prior_is_refused():
    model = st.Model(unit())
    with pytest.raises(ConfigError, match="outside its prior"):
        st.sample(model, start=model.society({"s": [{"x": 500}]}), **SMALL)


def test_priors_that_miss_the_data_are_pointed_out(caplog):
    st.sample(signals(x=X + 400, sigma=1), **{**SMALL, "warmup": {"max_generations": 10}})
    assert "leaves the data untouched" in caplog.text


def test_a_broken_curve_costs_no_draws(caplog):
    model = st.Model(unit(), curves={"c": st.Curve([0, 1], lambda society: society["s"]["typo"])})
    assert st.sample(model, **SMALL).draws == 20 and "no parameter 'typo'" in caplog.text


def test_moves_refuse_the_cases_where_they_would_be_biased():
    with pytest.raises(ConfigError, match="besides amplitude"):
        st.sample(st.Model(unit()), mutation=moves.SplitMerge("x"), **SMALL)


def test_the_likelihood_sees_only_what_the_prior_allows():
    def strict(society):
        members = society["s"]
        assert (members.count > 0).all()
        assert (members["x"] <= society.globals["reach"][:, None])[members.alive].all()
        return society.new_zeros()

    species = st.Species("s", {"x": lambda reach: Uniform(0 * reach, reach)}, st.PoissonCount(1, 1))
    model = st.Model(species, strict, globals={"reach": (0.5, 2)})
    step = moves.GaussianMutation(width=1.0)
    wide = [step, moves.Surrogate(moves.Repeat(step, 2), strict)]
    result = st.sample(model, mutation=wide, **{**SMALL, "chains": 32})
    assert result.counts("s").min() == 1


def test_moves_may_be_given_as_a_list_of_names():
    job = prepare("analytic", (), {"mutation": ["gaussian", "mitosis"]})
    assert [move.label for move in job.mutation["point"]] == ["GaussianMutation", "MitosisMutation"]
