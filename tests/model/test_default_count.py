"""A species without a count prior gets a proper one, and the run says which."""

import pytest
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry.api import prepare
from samsara_torch.settings import Settings

LINE, VALUE = {"x": (0, 1)}, {"v": (0, 1)}
TINY = {**QUICK, "chains": 2, "generations": 10, "warmup": {"max_generations": 0}}


@pytest.mark.parametrize(
    "species, fewest",
    [
        (lambda: st.Species("s", LINE), 0),
        (lambda: st.MixtureSpecies("s", LINE), 1),
        (lambda: st.Layers("s", LINE, VALUE), 0),
        (lambda: st.Voronoi("s", LINE, VALUE, None), 1),
        (lambda: prepare("analytic", ("~species.point.count",), {}).model.species["point"], 0),
        (lambda: prepare("gmm", ("species.mix.count=null",), {}).model.species["mix"], 1),
    ],
)
def test_every_kind_of_species_gets_it(species, fewest):
    count = species().count
    assert count.proper and count.minimum == fewest and count.maximum is None
    assert count.table[fewest : fewest + 2].exp().tolist() == pytest.approx([1 / 11, 10 / 121])
    assert count.plausible_maximum() < Settings.run.max_count


@pytest.mark.parametrize("count", [None, st.FlatCount()])
def test_the_run_says_so_unless_a_prior_was_chosen(count, tmp_path, caplog):
    model = st.Model(st.Species("s", LINE, count))
    st.sample(model, output=tmp_path, **TINY)
    result, words = st.load(tmp_path), "Geometric of mean 10, from 0 up (the default)"
    files = [(tmp_path / name).read_text() for name in ("summary.json", "report.html")]
    for text in (caplog.text, str(result), *files):
        assert (words in text) == (count is None)
    assert result.summary["species"]["s"]["count_prior_is_default"] == (count is None)
    assert model.species["s"].count.proper == (count is None)
