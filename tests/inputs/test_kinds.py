"""Integers, categories and vectors: as priors, as arguments, and from a start to an export."""

import csv
import json
import pickle

import numpy as np
import pytest
import torch
from harness import QUICK
from kind_problems import countable
from scipy import stats
from torch import distributions as td

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.catalog.sources import build_catalog
from samsara_torch.errors import ConfigError
from samsara_torch.inputs.kinds import Kind, columns

SHORT = {**QUICK, "chains": 8, "generations": 100, "warmup": {"max_generations": 100}}
X = np.linspace(-1, 1, 7)


def one(prior, likelihood=None, **options):
    return st.Model(st.Species("s", {"p": prior}, st.FlatCount(1, 1)), likelihood, **options)


def log_prior(model, value):
    return float(model.log_prior(model.society({"s": [{"p": value}]})))


SPARSE = stats.rv_discrete(values=([2, 4, 10], [0.2, 0.5, 0.3]))
DISCRETE = {
    "range": (range(-2, 3), stats.randint(-2, 3)),
    "range of two": (range(2), stats.bernoulli(0.5)),
    "falling range": (range(9, 0, -3), stats.rv_discrete(values=([3, 6, 9], [1 / 3] * 3))),
    "Bernoulli": (td.Bernoulli(0.3), stats.bernoulli(0.3)),
    "Binomial": (td.Binomial(5, torch.tensor(0.3)), stats.binom(5, 0.3)),
    "Categorical": (td.Categorical(torch.tensor([0.2, 0.8])), stats.bernoulli(0.8)),
    "Geometric": (td.Geometric(0.3), stats.geom(0.3, loc=-1)),
    "Poisson": (td.Poisson(3.0), stats.poisson(3)),
    **{
        name: (spec, spec)
        for name, spec in {
            "bernoulli": stats.bernoulli(0.3),
            "binom": stats.binom(6, 0.7),
            "geom": stats.geom(0.4),
            "nbinom": stats.nbinom(3, 0.6),
            "poisson": stats.poisson(2, loc=1),
            "randint": stats.randint(3, 7),
            "betabinom": stats.betabinom(6, 2, 3),
            "skellam": stats.skellam(1, 2),
            "values": SPARSE,
            "shifted values": SPARSE(loc=1),
        }.items()
    },
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_prior_has_its_own_probabilities(name):
    prior, reference = DISCRETE[name]
    model = one(prior)
    society = model.draw(4000, seed=0)
    drawn, step = society["s"]["p"][:, 0].numpy(), model.species["s"].names[0].kind.step
    expected = reference.pmf(drawn)
    np.testing.assert_allclose(model.log_prior(society).exp() * step, expected, rtol=1e-6)
    values, counts = np.unique(drawn, return_counts=True)
    assert np.abs(counts / 4000 - reference.pmf(values)).max() < 0.03
    assert reference.pmf(values).sum() > 0.99


def test_what_a_prior_rules_out_has_no_probability():
    assert log_prior(one(td.Categorical(torch.tensor([0.5, 0, 0.5]))), 1) == -np.inf
    assert log_prior(one(SPARSE), 6) == -np.inf
    assert log_prior(one({"a": 1, "b": 3}), "b") == pytest.approx(np.log(0.75))


COVARIANCE = [[2, 0.5], [0.5, 1]]
NORMALS = stats.multivariate_normal([1, 2], [4, 9])
MEAN, SIGMA = torch.tensor([1.0, 2.0]), torch.tensor([2.0, 3.0])
VECTORS = {
    "MultivariateNormal": (
        td.MultivariateNormal(MEAN, torch.tensor(COVARIANCE)),
        stats.multivariate_normal([1, 2], COVARIANCE),
    ),
    "multivariate_normal": (NORMALS, NORMALS),
    "batch": (td.Normal(MEAN, SIGMA), NORMALS),
    "Independent": (td.Independent(td.Normal(MEAN, SIGMA), 1), NORMALS),
    "norm": (stats.norm([1, 2], [2, 3]), NORMALS),
    "st.Normal": (st.Normal([1, 2], np.array([2, 3])), NORMALS),
    "list": ([st.Normal(1, 2), stats.norm(2, 3)], NORMALS),
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_prior_has_its_own_density(name):
    prior, reference = VECTORS[name]
    society = one(prior).draw(4000, seed=0)
    drawn = society["s"]["p"][:, 0].numpy()
    np.testing.assert_allclose(one(prior).log_prior(society), reference.logpdf(drawn), rtol=1e-6)
    np.testing.assert_allclose(np.cov(drawn.T), reference.cov, rtol=0.15, atol=0.3)


@pytest.mark.parametrize(
    "prior", [td.Dirichlet(torch.tensor([1.0, 3, 4])), stats.dirichlet([1, 3, 4])]
)
def test_shares_are_dirichlet(prior):
    drawn = one(prior).draw(4000, seed=0)["s"]["p"][:, 0].numpy()
    np.testing.assert_allclose(drawn.sum(1), 1)
    assert stats.kstest(drawn[:, 1], stats.beta(3, 5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "prior, shape",
    [
        (lambda s: td.Normal(torch.zeros(3), s), (3,)),
        (lambda v, s: td.Normal(v, s[..., None]), (2,)),
        (lambda v: td.MultivariateNormal(v, torch.eye(2).double()), (2,)),
        (lambda s: td.Dirichlet(s * torch.ones(3)), (3,)),
        (lambda s: td.Categorical(logits=s * torch.arange(3)), ()),
        (lambda s: stats.poisson(s), ()),
        (lambda n: td.Binomial(n, 0.5), ()),
        (lambda n: stats.randint(0, n), ()),
        (td.Bernoulli(torch.full((2, 3), 0.3)), (2, 3)),
    ],
)
def test_each_society_gets_the_prior_of_its_own_globals(prior, shape):
    model = one(prior, globals={"s2": (0, 1), "v": [(0, 1)] * 2, "n": range(1, 9), "s": (1, 3)})
    society = model.draw(5, {"s": 2}, seed=0)
    assert society["s"]["p"].shape == (5, 2, *shape)
    prior, values = model.species["s"].prior, society["s"].values
    each = [prior.log_prob(values[i : i + 1], society.rows(slice(i, i + 1))) for i in range(5)]
    torch.testing.assert_close(prior.log_prob(values, society), torch.cat(each))
    assert torch.cat(each).isfinite().all()


@pytest.mark.parametrize("pair", [(0, 2), [0, 2], ["0", "2e0"], np.array([0, 2]), [[0], [2]]])
def test_a_pair_still_means_bounds(pair):
    species = one(pair).species["s"]
    assert species.prior.bounds == [(0, 2)] and type(species.names[0]) is str


BASIS = torch.tensor(np.vander(X, 3))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, c: c[0] * x**2 + c[1] * x + c[2],
        lambda x, c: sum(term * x ** (2 - i) for i, term in enumerate(c)),
        lambda x, c: np.polyval(c, x),
        lambda c: BASIS @ c,
        lambda c: c @ np.vander(X, 3).T,
        lambda x, c: (c * x[:, None] ** torch.arange(2, -1, -1)).sum(-1),
    ],
)
def test_a_function_of_a_vector_is_written_for_one_individual(function):
    def model(name, **globals_):
        prior = {"a": (0, 1)} if globals_ else {"c": [(-1, 1)] * 3}
        templates = {name: (lambda x, a: 0 * a * x) if globals_ else function}
        background = function if globals_ else None
        likelihood = st.SignalLikelihood(X, None, templates, 1, background=background)
        return st.Model(st.Species(name, prior, st.PoissonCount(1)), likelihood, globals=globals_)

    own, shared = model("s"), model("s", c=[(-1, 1)] * 3)
    society = own.draw(4, {"s": 2}, seed=0)
    expected = society["s"]["c"].sum(1) @ BASIS.T
    torch.testing.assert_close(own.likelihood.signal(society), expected)
    jacobian = own.likelihood.terms[0].linearised(society["s"].values, {})[1]
    torch.testing.assert_close(jacobian[0, 0], BASIS.T)
    society = shared.draw(4, seed=0)
    torch.testing.assert_close(shared.likelihood.signal(society), society.globals["c"] @ BASIS.T)


PRIORS = {"n": range(1, 4), "tag": ["a", "b"], "v": [(0, 1)] * 2}
GIVEN = [{"n": 3, "tag": "b", "v": [0.25, 0.5]}, {"n": 1, "tag": "a", "v": [0.5, 1.0]}]


def term(n, tag, v):
    return n * torch.where(tag == "b", v[0], v[1])


def test_every_kind_of_likelihood_gets_the_same_parameters():
    def in_torch(society):
        s = society["s"]
        marked = s["tag"][..., None] != "a"
        return s.sum(s["n"] * torch.where(marked[..., 0], *s["v"].unbind(2)))

    def in_numpy(society):
        s = society["s"]
        assert s["n"].dtype == np.int64
        return s["n"] @ np.where(s["tag"] == "b", *s["v"].T)

    for likelihood in in_torch, st.NumpyLikelihood(in_numpy), st.IndependentLikelihood({"s": term}):
        model = st.Model(st.Species("s", PRIORS), likelihood)
        society = model.society({"s": GIVEN})
        assert model.likelihood(society).tolist() == [1.75]
        assert society.individuals(0) == pickle.loads(pickle.dumps(society)).individuals(0)
        assert society.individuals(0) == {"s": GIVEN}

    likelihood = st.MixtureLikelihood("s", X, lambda x, n, tag, v: term(n, tag, v) * x)
    model = st.Model(st.MixtureSpecies("s", PRIORS, st.PoissonCount(2, 1)), likelihood)
    society = model.society({"s": [{**given, "weight": 0.5} for given in GIVEN]})
    expected = np.log(np.exp(0.75 * X) / 2 + np.exp(X) / 2).sum()
    assert float(model.likelihood(society)) == pytest.approx(expected)


@pytest.mark.parametrize("batched", [False, True])
def test_forward_models_in_numpy_get_them_too(batched):
    def scaled(x, n, tag, v):
        assert np.asarray(n).dtype == np.int64
        return np.multiply.outer(n * np.where(tag == "b", *v.T), x)

    likelihood = st.SignalLikelihood(X, None, {"s": st.NumpyTemplate(scaled, batched=batched)}, 1)
    model = st.Model(st.Species("s", PRIORS), likelihood)
    np.testing.assert_allclose(
        model.simulate(model.society({"s": GIVEN}), noise=False)[0], 1.75 * X
    )

    def forward(level, n, tag, v):
        if batched:
            return level * n * torch.where(tag == "b", *v[..., None].unbind(1))
        return scaled(level, n, tag, v)

    cells = st.Voronoi("cell", {"at": (-1, 1)}, {"level": (0, 3)}, st.FlatCount(1, 2))
    likelihood = st.ForwardLikelihood(forward, 1.5 + 0 * X, 1, points=X, batched=batched)
    model = st.Model(cells, likelihood, globals=PRIORS)
    society = model.society({"cell": [{"at": 0, "level": 2}], "globals": GIVEN[0]})
    assert float(model.likelihood(society)) == pytest.approx(len(X) * stats.norm.logpdf(0))


@pytest.mark.parametrize("window", [None, 4])
def test_a_template_gets_globals_of_every_kind_or_a_window(window):
    def template(x, at, n, tag, v):
        return term(n, tag, v) * (x - at).abs().lt(0.1)

    own, expected = {"at": (-1, 1)}, 0.75 * (X == 0)
    if window:
        templates = {"s": st.Template(template, location="at")}
        likelihood = st.LocalSignalLikelihood(X, None, templates, 1, window=window)
        model = st.Model(st.Species("s", own | PRIORS), likelihood)
        society = model.society({"s": [{"at": 0, **GIVEN[0]}]})
    else:
        likelihood = st.SignalLikelihood(X, None, {"s": template}, 1)
        model = st.Model(st.Species("s", own), likelihood, globals=PRIORS)
        society = model.society({"s": [{"at": 0}], "globals": GIVEN[0]})
    np.testing.assert_allclose(model.simulate(society, noise=False)[0], expected)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: one(range(3, 3)), "empty"),
        (lambda: one(["a", "b", "a"]), "twice"),
        (lambda: one({"a": 1, "b": -1}), "chance"),
        (lambda: one([1, 2, 4]), "a range"),
        (lambda: one(["2020-01-01", "2021-01-01"]), "bound"),
        (lambda: one((np.zeros(3), np.ones(3))), "list of pairs"),
        (lambda: one([range(3), (0, 1)]), "name of its own"),
        (lambda: one(stats.poisson), "Freeze"),
        (lambda: one(stats.poisson(-1)), "SciPy refuses"),
        (lambda: one(stats.poisson(2, loc=0.5)), "whole numbers"),
        (lambda: one(stats.wishart(3, np.eye(2))), "multivariate_normal or dirichlet"),
        (lambda: one(td.Multinomial(3, torch.ones(2))), "ties its entries"),
        (lambda: one(st.Normal([0, 0], [1, -1])), "invalid arguments"),
        (
            lambda: one(lambda v, w: td.Normal(v, w), globals={"v": [(0, 1)], "w": (1, 2)}),
            "an axis",
        ),
        (lambda: st.Species("s", {"c": [(0, 1)] * 2, "c[0]": (0, 1)}), "vector's entry"),
        (lambda: log_prior(one(range(3)), 1.5), "whole numbers from 0 to 2"),
        (lambda: log_prior(one(range(3)), 3), "whole numbers from 0 to 2"),
        (lambda: log_prior(one(["a", "b"]), "c"), "one of"),
        (lambda: log_prior(one([(0, 1)] * 2), 0.5), "shape"),
        (lambda: log_prior(one(stats.dirichlet([1, 1])), [0.5, 0.6]), "sum to one"),
        (lambda: st.sample(one(range(10**6)), dtype="float32", **SHORT), "float64"),
        (lambda: st.sample(one((0, 1)), mutation=moves.DiscreteStep(), **SHORT), "no integer"),
        (lambda: one(["a", "b"]).draw(1)["s"]["p"] == "c", "its labels are"),
        (
            lambda: one([(0, 1)] * 2, st.IndependentLikelihood({"s": lambda p: p[2]})),
            "for one individual",
        ),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(ConfigError, match=message):
        build()


def test_a_start_takes_labels_integers_and_lists():
    start = {"item": [{"size": 5, "tag": "c"}], "globals": {"k": 2, "mood": "wild"}}
    result = st.sample(countable(), start=start, **{**SHORT, "warmup": {"max_generations": 0}})
    assert result.society(0).individuals(3) == {**start, "globals": [start["globals"]]}


def test_resuming_refuses_other_labels(tmp_path):
    st.sample(one(["a", "b"]), output=tmp_path, **SHORT)
    with pytest.raises(st.SamsaraError, match="labels"):
        st.sample(one(["b", "a"]), output=tmp_path, resume=True, **SHORT)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """One source, whose category is "=b" three times in four; likewise the global."""

    def log_likelihood(society):
        s, odds = society["s"], np.log(3)
        fit = odds * (s["tag"] == "=b") - 50 * (s["n"] - 4) ** 2 - 200 * (s["x"] - 0.5) ** 2
        return s.sum(fit) + odds * (society.globals["mood"] == "wild")

    species = st.Species("s", {"x": (0, 1), "n": range(9), "tag": ["a", "=b"]}, st.FlatCount(1, 1))
    priors = {"mood": ["calm", "wild"], "k": stats.poisson(2), "w": stats.dirichlet([2, 6])}
    folder = tmp_path_factory.mktemp("kinds")
    settings = {**QUICK, "report": True, "chains": 128, "target_ess": 1500}
    st.sample(st.Model(species, log_likelihood, globals=priors), output=folder, **settings)
    return st.load(folder)


def test_a_stored_run_gives_values_and_their_probabilities(stored):
    assert stored.converged and stored.labels("s") == {"tag": ("a", "=b")}
    assert stored.species["globals"] == ("mood", "k", "w[0]", "w[1]")
    values = stored.individuals("globals")[0]
    assert (values[:, :2] % 1 == 0).all() and np.allclose(values[:, 2:].sum(1), 1)
    summary = json.loads((stored.folder / "summary.json").read_text())["globals"]
    assert summary["mood"] == {
        "probabilities": pytest.approx({"calm": 0.25, "wild": 0.75}, abs=0.04)
    }
    assert [summary["k"][key] for key in ("low", "median")] == [0, 2]
    assert "mood = wild (7" in repr(stored)
    assert stored.estimate("w[0]").mean == pytest.approx(0.25, abs=0.02)
    with pytest.raises(ConfigError, match=r"w\[0\]"):
        stored.trace("w")
    mass, edges = stored.histogram("globals", "k")
    assert edges[:2].tolist() == [-0.5, 0.5]
    np.testing.assert_allclose(mass, stats.poisson(2).pmf(range(len(mass))), atol=0.04)


def test_the_catalogue_gives_a_category_probabilities(stored):
    (source,) = stored.catalog("s")
    assert source.probability > 0.99 and list(source.median) == ["x", "n"]
    assert source.probabilities["n"] == {4: 1.0} and source.interval()["n"] == (4, 4)
    assert source.probabilities["tag"]["=b"] == pytest.approx(0.75, abs=0.04)
    (row,) = csv.DictReader((stored.folder / "catalog.csv").read_text().splitlines())
    assert (row["tag"], row["n"], row["n_low"]) == ("'=b", "4", "4") and "tag_low" not in row
    assert float(row["p(tag==b)"]) == source.probabilities["tag"]["=b"]


def test_sources_may_differ_in_an_integer_alone():
    random = np.random.default_rng(0)
    values = np.stack([np.full(600, 5), random.choice([20, 21], 600), np.full(600, 40)], 1) * 1.0
    values[random.random(600) < 0.4, 2] = np.nan
    names = columns("n", Kind(step=1))
    catalog = build_catalog(values[..., None], np.ones(600), names, species="s")
    assert [sorted(s.probabilities["n"]) for s in catalog] == [[5], [20, 21], [40]]
    assert catalog[2].probability == pytest.approx(0.6, abs=0.05)


def test_plots_name_the_labels(stored):
    assert {"globals.png", "corner_s.png", "source_0_s.png"} <= {
        path.name for path in (stored.folder / "plots").iterdir()
    }
    figure = st.plots.global_parameters(stored, ["w", "mood"])
    assert [text.get_text() for text in figure.axes[-1].get_xticklabels()] == ["calm", "wild"]
    assert len(figure.axes) == 6


def test_the_export_keeps_vectors_whole(stored):
    pytest.importorskip("arviz")
    posterior = stored.to_arviz(50).posterior
    assert posterior["w"].dims == ("chain", "draw", "w_dim_0") and posterior["k"].dtype == np.int64
    assert posterior["s_tag"].attrs["labels"] == ["a", "=b"]
    assert float(posterior["mood"].mean()) == pytest.approx(0.75, abs=0.05)
