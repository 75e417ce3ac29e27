"""A build is trusted only once it has been tested, whatever the compiler and the cache hold."""

import logging
import shutil
import sys

import pytest
import torch

from samsara_torch.native import builds, routines

pytestmark = pytest.mark.usefixtures("nothing_cached")

EXPONENTIAL = """
typedef struct { int64_t rows; const double *x; double *out; } Given;
static int64_t room(const Given *g) { return 0; }
static void work(const Given *g, int64_t i, double *scratch) { g->out[i] = fast_exp(g->x[i]); }
"""


def works():
    """Whether a newly loaded build gives the right values; None if there is no build."""
    routines.routine.cache_clear()
    x, out = torch.arange(6.0).double()[::2], torch.zeros(3).double()
    if (built := routines.routine(EXPONENTIAL)) is None:
        return None
    built(rows=3, x=x, out=out)
    return torch.allclose(out, x.exp(), rtol=1e-14)


def test_compiled_code_is_kept_between_runs(nothing_cached, monkeypatch):
    assert works() and [path.suffix for path in nothing_cached.iterdir()] == [".so"]
    monkeypatch.setattr(builds, "_run", None)
    assert works()


def test_a_cache_that_others_can_write_is_not_used(nothing_cached):
    nothing_cached.mkdir()
    nothing_cached.chmod(0o777)
    assert works() and not list(nothing_cached.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:4096], lambda b: b[:4096] + bytes(len(b) - 4096)]
)
def test_a_damaged_build_is_built_again(damage, nothing_cached, tmp_path, monkeypatch):
    works()
    (built,) = nothing_cached.iterdir()
    shutil.copytree(nothing_cached, other := tmp_path / "other" / "samsara_torch")
    (other / built.name).write_bytes(damage(built.read_bytes()))
    monkeypatch.setenv("XDG_CACHE_HOME", str(other.parent))
    assert works()
    assert [path.stat().st_size for path in other.iterdir()] == [built.stat().st_size]


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-funsafe-math-optimizations"])
def test_flags_in_cc_change_no_result_and_get_their_own_build(flag, nothing_cached, monkeypatch):
    assert works()
    monkeypatch.setenv("CC", f"cc {flag}")
    assert works() and len(list(nothing_cached.iterdir())) == 2
    assert sys.float_info.min / 2 > 0, "the whole process now takes subnormal numbers as zero"


@pytest.mark.parametrize(
    "flag", ["-ffast-math", "-funsafe-math-optimizations", "-fsingle-precision-constant"]
)
def test_a_compiler_that_forces_inexact_arithmetic_is_not_used(
    flag, nothing_cached, tmp_path, monkeypatch, caplog
):
    wrapper = tmp_path / "wrapper"
    wrapper.write_text(f'#!/bin/sh\nexec cc "$@" {flag}\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    with caplog.at_level(logging.INFO, "samsara_torch"):
        assert works() is None
    assert "working C compiler" in caplog.text and not list(nothing_cached.iterdir())


def test_a_wrong_argument_never_reaches_c():
    run, x = routines.routine(EXPONENTIAL), torch.zeros(4).double()
    for given in ({"x": x}, {"x": x.float(), "out": x}, {"x": x, "out": x[::2]}):
        with pytest.raises(TypeError):
            run(rows=2, **given)
