"""Partitions: their fields and updates, what a run reports, resuming, and bad input."""

import pickle

import numpy as np
import pytest
import torch
from harness import QUICK
from partition_problems import X, Y, crust, lattice, steps, strata, tiles
from scipy import sparse
from scipy.spatial import KDTree

import samsara_torch as st
from samsara_torch import moves
from samsara_torch.errors import ConfigError, DataError
from samsara_torch.model.randomness import seeded
from samsara_torch.model.skipping import fixed_shapes
from samsara_torch.report.files import write_report

LINE, PLANE, VALUE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}, {"v": (-2, 2)}
FEW = st.FlatCount(1, 9)
BRIEF = {**QUICK, "chains": 3, "target_ess": None, "warmup": {"max_generations": 20}}


def crowd():
    """So many cells that an edit touches few of the points."""
    points, random = lattice(14, 2), np.random.default_rng(0)
    rays = sparse.random_array((40, len(points)), density=0.05, rng=random)
    cells = st.Voronoi("cell", PLANE, {"a": (0, 1), "b": st.Normal(0, 1)}, st.FlatCount(25, 40))
    operator = {"a": rays, "b": torch.from_numpy(rays.toarray()[::-1].copy()).to_sparse()}
    return st.Model(cells, st.FieldLikelihood(points, random.normal(size=40), 1.0, operator))


MODELS = {
    "steps": steps,
    "ramps": lambda: steps(True),
    "two fields": strata,
    "two linear fields": lambda: strata(True),
    "space": lambda: tiles(3, True),
    "crowd": crowd,
}


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_voronoi_field_is_that_of_the_nearest_site(axes):
    box = dict.fromkeys("xyz"[:axes], (1e6, 1e6 + 1))
    cells, points = st.Voronoi("cell", box, VALUE, FEW), 1e6 + lattice(7, axes)
    society = st.Model(cells).draw(20, seed=0)
    for row, found in enumerate(cells.field(society, points)["v"].numpy()):
        own = society["cell"].values[row][society["cell"].alive[row]].numpy()
        np.testing.assert_array_equal(found, own[KDTree(own[:, :-1]).query(points)[1], -1])


def test_fields_on_a_line():
    cells, at = [{"x": 0.6, "v": 2}, {"x": 0.2, "v": 1}], [0, 0.1, 0.3, 0.8]
    expected = {
        st.Voronoi("s", LINE, VALUE, FEW, linear=True): [1, 1, 1.25, 2],
        st.Layers("s", LINE, VALUE): [-1, -1, 1, 2],
        st.Layers("s", LINE, VALUE, linear=True): [-1, 0, 1.25, 1],
    }
    for partition, field in expected.items():
        ends = {"globals": dict(zip(partition.ends, (-1, 0), strict=False))}
        model = st.Model(partition, globals=partition.ends)
        society = model.society({"s": cells, **(ends if partition.ends else {})})
        np.testing.assert_allclose(partition.field(society, at)["v"][0], field)


@pytest.mark.parametrize("name", MODELS)
def test_updates_agree_with_the_whole_likelihood(name):
    model = MODELS[name]()
    likelihood, species = model.likelihood, model.species[model.likelihood.partition.name]
    society = model.draw(12, slots=dict.fromkeys(model.species, 1) | {species.name: 40}, seed=0)
    state, everyone = st.State.of(model, society, society.new_zeros() + 1), society.rand() < 2
    with seeded(0):
        for move in moves.CellSweep(8), moves.ValueDraw():
            old, bound = state, move.bind(model, species)
            bound.tuned["step"] = bound.tuned["step"] / 10  # as warm-up would
            state, _, accepted = bound.run(state, everyone, None)
            assert accepted.any()
            revised = likelihood.revised(old.society, old.cache, state.society)
            with fixed_shapes():  # as on a GPU
                whole = likelihood.prepare(state.society)
            for key in "field", "residual", "total":
                torch.testing.assert_close(state.cache[key], whole[key])
                torch.testing.assert_close(revised[key], whole[key])
    removable = state.society[species.name].removable(species.count.minimum)
    arguments = state.society, state.cache, species.name, removable
    slow = st.Likelihood.leave_one_out(likelihood, *arguments)
    torch.testing.assert_close(likelihood.leave_one_out(*arguments)[removable], slow[removable])


def test_the_likelihood_is_the_gaussian_of_the_operators_product():
    points, random = lattice(4, 2), np.random.default_rng(1)
    matrix, data, errors = random.normal(size=(5, 16)), random.normal(size=5), 1 + random.random(5)
    cells = st.Voronoi("cell", PLANE, VALUE, FEW)
    likelihoods = [
        st.FieldLikelihood(points, data, lambda scale: scale * errors, matrix),
        st.ForwardLikelihood(
            lambda v: matrix @ v, data, lambda scale: scale * errors, points=points
        ),
    ]
    for likelihood in likelihoods:
        model = st.Model(cells, likelihood, globals={"scale": (1, 2)})
        society = model.draw(6, seed=0)
        mean = cells.field(society, points)["v"] @ torch.from_numpy(matrix.T)
        noise = torch.distributions.Normal(
            mean, society.globals["scale"][:, None] * torch.tensor(errors)
        )
        torch.testing.assert_close(
            model.likelihood(society), noise.log_prob(torch.tensor(data)).sum(1)
        )


def test_a_forward_model_gets_the_layers_in_order():
    seen = []

    def forward(v, start, end, thickness):
        seen.append(np.stack([v, start, end, thickness]))
        return v[:1]

    cells = st.Voronoi("s", LINE, VALUE, FEW)
    model = st.Model(cells, st.ForwardLikelihood(forward, [0.0], 2.0))
    found = model.likelihood(model.society({"s": [{"x": 0.6, "v": 2}, {"x": 0.2, "v": 1}]}))
    np.testing.assert_allclose(seen[-1], [[1, 2], [0, 0.4], [0.4, 1], [0.4, 0.6]])
    assert float(found) == pytest.approx(-1 / 8 - np.log(2 * np.sqrt(2 * np.pi)))
    society = crust().draw(9, seed=0)
    torch.testing.assert_close(crust().likelihood(society), crust(True).likelihood(society))
    pickle.dumps(st.ForwardLikelihood(np.sum).function)  # as a pool must


def test_a_forward_model_may_be_the_log_likelihood_of_two_partitions():
    species = [st.Voronoi("s", LINE, VALUE, FEW), st.Voronoi("t", LINE, {"w": (0, 1)}, FEW)]
    model = st.Model(species, st.ForwardLikelihood(lambda v, w: float(v @ w), points=X))
    society = model.draw(3, seed=0)
    v, w = species[0].field(society, X)["v"], species[1].field(society, X)["w"]
    torch.testing.assert_close(model.likelihood(society), (v * w).sum(1))
    assert list(model.curves) == ["v", "boundaries of s", "w", "boundaries of t"]


def test_priors_follow_the_position():
    fields = {"a": {0: (0, 1), 1: (10, 12)}, "b": lambda x, shift: (x + shift, x + shift + 1)}
    layers = st.Layers("s", {"x": (0.5, 2)}, fields, st.FlatCount(1, 1))
    society = st.Model(
        layers, globals={"shift": (4, 5), **{"first_a": layers.ends["first_a"], "first_b": (0, 1)}}
    ).draw(2000, seed=0)
    x, a, b = society["s"].values[:, 0].T
    share = x.clamp(max=1)
    for u in (a - 10 * share) / (1 + share), b - x - society.globals["shift"]:
        assert 0 <= u.min() < 0.01 and 0.99 < u.max() <= 1
    assert 5 <= society.globals["first_a"].min() < 5.01 < 6.49 < society.globals["first_a"].max()


def test_the_density_of_boundaries_integrates_to_their_length():
    model = st.Model(
        st.Voronoi("s", PLANE, VALUE, FEW), st.FieldLikelihood(lattice(2, 2), Y[:4], 1)
    )
    diagonal = model.society({"s": [{"x": 0.2, "y": 0.3, "v": 0}, {"x": 0.6, "y": 0.6, "v": 1}]})
    assert float(model.curves["boundaries"].function(diagonal).mean()) == pytest.approx(1.227, 0.03)
    for model in steps(), steps(True):
        society = model.draw(30, seed=0)
        found = model.curves["boundaries"].function(society).mean(1)
        torch.testing.assert_close(found, society["change"].count.double())


def test_a_stored_run_has_its_maps_and_no_catalogue_of_cells(tmp_path):
    st.sample(tiles(), output=tmp_path, generations=100, **BRIEF)
    result = st.load(tmp_path)
    draws, found = result.thinned(2000), result.reconstructions["v"]
    field = tiles().species["cell"].field(draws.society, found["x"])["v"].numpy()
    mean = np.average(field, 0, draws.weights.ravel())
    np.testing.assert_allclose(found["mean"], mean)
    variance = np.average((field - mean) ** 2, 0, draws.weights.ravel())
    np.testing.assert_allclose(found["spread"] ** 2, variance)
    assert sum(label.startswith("v at ") for label in result.summary["diagnostics"]) == 8
    write_report(result)
    plots = {path.stem for path in tmp_path.glob("plots/*.png")}
    assert {"reconstruction_v", "reconstruction_boundaries", "count_cell"} <= plots
    assert not (tmp_path / "catalog.csv").exists() and "source_0_cell" not in plots


def line(likelihood, fields=VALUE, **options):
    return st.Model(st.Voronoi("s", LINE, fields, FEW), likelihood, **options)


def predicting(forward):
    model = line(st.ForwardLikelihood(forward, Y, 1))
    return model.likelihood(model.draw(1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Voronoi("s", PLANE, VALUE, st.PoissonCount(3)), "at least one cell"),
        (lambda: st.Voronoi("s", PLANE, VALUE, FEW, linear=True), "single axis"),
        (lambda: st.Voronoi("s", {"x": st.Normal(0, 1)}, VALUE, FEW), "finite bounds"),
        (lambda: st.Voronoi("s", LINE, LINE, FEW), "other than those of the axes"),
        (lambda: st.Voronoi("s", PLANE, {"v": {0: (0, 1), 1: (0, 2)}}, FEW), "single axis"),
        (lambda: st.Layers("s", PLANE, VALUE), "one axis"),
        (lambda: st.Model(st.Layers("s", LINE, VALUE)), "globals=layers.ends"),
        (lambda: line(None, {"v": lambda x: (x, 0.5)}), "not a distribution at"),
        (lambda: line(None, {"v": lambda depth: (0, depth)}), "takes an argument 'depth'"),
        (lambda: st.Model(st.Species("s", LINE), st.FieldLikelihood(X, Y, 1)), "a Voronoi or"),
        (lambda: line(st.FieldLikelihood(lattice(2, 2), Y[:4], 1)), "a column for each"),
        (lambda: line(st.FieldLikelihood(X, Y[:4], 1)), "no operator"),
        (lambda: line(st.FieldLikelihood(X, Y[:4], 1, np.ones((7, 4)))), r"shape \(4, 7\)"),
        (lambda: line(st.FieldLikelihood(X, Y, "noise")), "names a global"),
        (lambda: line(st.FieldLikelihood(X, Y, Y)), "must be positive"),
        (lambda: line(st.FieldLikelihood(X, Y, X[:3])), "3 values for the 7"),
        (lambda: line(st.FieldLikelihood(X, Y * np.nan, 1)), "not finite"),
        (lambda: line(st.FieldLikelihood(X, Y, 1), {"a": (0, 1), "b": (0, 1)}), "as a dict"),
        (lambda: st.ForwardLikelihood(np.sum, Y), "both data and sigma"),
        (lambda: predicting(lambda v: v[:1]), "returned the shapes"),
        (lambda: st.Voronoi("c", {"x": (0, 1)}, {"rock": ["sand", "clay"]}, FEW), "discrete"),
        (lambda: st.Layers("c", {"year": range(9)}, VALUE, FEW), "discrete"),
        (lambda: st.sample(crust(), mutation=moves.CellSweep(), **BRIEF), "FieldLikelihood"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ConfigError, DataError), match=message):
        build()


def test_points_outside_the_bounds_are_pointed_out():
    assert "86% of the points lie outside" in line(st.FieldLikelihood(10 * X, Y, 1)).cautions[0]
