"""Past a limit, a run is refused before it allocates, and the setting that is named lifts it."""

import numpy as np
import pytest

import samsara_torch as st
from samsara_torch.engine import ensemble
from samsara_torch.entry.api import prepare
from samsara_torch.entry.run import Run
from samsara_torch.errors import ConfigError, DataError


class Allocating(st.SamsaraError):
    pass


@pytest.fixture(autouse=True)
def stop_at_the_first_society(monkeypatch):
    def stop(*arguments):
        raise Allocating

    monkeypatch.setattr(ensemble, "starting_society", stop)


def model(count=None, likelihood=None):
    return st.Model(st.Species("a", {"x": (0, 1)}, count or st.PoissonCount(1)), likelihood)


def mixture():
    points = np.random.default_rng(0).normal(size=50)
    species = st.MixtureSpecies("mix", st.NormalInverseWishart.from_data(points))
    return st.Model(species, st.GaussianMixture("mix", points))


def channels():
    likelihood = st.SignalLikelihood(np.arange(50), np.ones((2, 50)), {"a": lambda t, x: x + t}, 1)
    return model(likelihood=likelihood)


@pytest.mark.parametrize(
    ("build", "settings", "name", "enough"),
    [
        (mixture, {"limits": {"rows": 49}}, "limits.rows", 50),
        (channels, {"limits": {"rows": 49}}, "limits.rows", 50),
        (model, {"chains": 9, "limits": {"chains": 8}}, "limits.chains", 9),
        (model, {"chains": 3, "temperatures": 3, "limits": {"chains": 8}}, "limits.chains", 9),
        (model, {"chains": 2, "start": {"a": 301}}, "run.max_count", 301),
    ],
)
def test_the_setting_that_is_named_lifts_the_limit(build, settings, name, enough):
    with pytest.raises((ConfigError, DataError), match=f"raise {name}"):
        Run(prepare(build(), (), settings))
    with pytest.raises(Allocating):
        Run(prepare(build(), (), {**settings, name: enough}))


@pytest.mark.parametrize(
    ("build", "settings", "message"),
    [
        (model, {"temperatures": 10**9}, "limits.chains"),
        (lambda: st.GaussianMixture("mix", np.eye(300)), {}, r"200 columns.*\(300, 300\)"),
        (model, {"chains": 10**6}, "limits.chains"),
        (model, {"start": {"a": 10**9}}, "run.max_count"),
        (lambda: model(st.FlatCount(0, 10**9)), {}, "65536.*run.max_count"),
        (
            lambda: model(st.FlatCount(0, 60_000)),
            {"start": {"a": 60_000}, "chains": 50_000},
            "GiB.*chains=",
        ),
        (
            lambda: model(likelihood=st.FunctionLikelihood(sum, y=np.zeros(5_000_001))),
            {},
            "5,000,001 rows.*limits.rows",
        ),
    ],
)
def test_the_default_limits(build, settings, message):
    with pytest.raises((ConfigError, DataError), match=message):
        st.sample(build(), **settings)


def test_limits_reach_the_reader(tmp_path):
    np.savetxt(path := tmp_path / "points.txt", np.eye(4))
    with pytest.raises(DataError, match="points.txt.*limits.columns=3"):
        st.sample("gmm", f"data.path={path}", "limits.columns=3")
