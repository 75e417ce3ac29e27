"""Small samplers that between them take every kind of step."""

from harness import blobs, coupled, exact_priors, hierarchy, make_sampler, mixture, one_column
from kind_problems import countable, shaped_peaks, vectors
from oriented_problems import polarised_lines
from partition_problems import steps, tiles
from signal_problems import (
    bumps_on_a_slope,
    bumps_with_outliers,
    counted_bumps,
    lines,
    lines_in_summed_noise,
    orbits,
    outliers_on_a_slope,
    tones_on_a_trend,
    waves,
)

from samsara_torch import moves
from samsara_torch.entry.api import prepare

SHORT = {"chains": 6, "warmup_min": 100, "warmup_max": 100}
OFFSPRING = [moves.GaussianBirth(), moves.MitosisBirth(), moves.PriorBirth()]
GENERAL = [
    moves.PriorMutation(),
    moves.MitosisMutation(),
    moves.DifferentialEvolution(),
    moves.Repeat(moves.GaussianMutation(), 2),
    moves.Surrogate(moves.PriorMutation(), lambda society: society.new_zeros()),
]
CASES = {
    "analytic": lambda: make_sampler(
        prepare("analytic", (), {}).model, rates="fixed_birth", **SHORT
    ),
    "general": lambda: make_sampler(blobs(), OFFSPRING, GENERAL, **SHORT),
    "turns": lambda: make_sampler(coupled(), species_order="turn", **SHORT),
    "constant": lambda: make_sampler(
        hierarchy(), OFFSPRING, GENERAL[:1], rates="constant", **SHORT
    ),
    "hierarchy": lambda: make_sampler(hierarchy(), **SHORT),
    "priors": lambda: make_sampler(exact_priors(), **SHORT),
    "mixture": lambda: make_sampler(
        mixture(2),
        None,
        [
            moves.BlockedGibbs(),
            moves.CollapsedGibbs(2),
            moves.SplitMerge(),
            moves.Regroup(),
            moves.Recount(),
        ],
        **SHORT,
    ),
    "one column": lambda: make_sampler(one_column(), rates="constant", **SHORT),
    "one conjugate column": lambda: make_sampler(mixture(), None, moves.Telescope(), **SHORT),
    "jumps": lambda: make_sampler(
        orbits(), None, [moves.ModeJump(), moves.NeighbourStep()], **SHORT
    ),
    "background": lambda: make_sampler(bumps_on_a_slope(), **SHORT),
    "outliers": lambda: make_sampler(bumps_with_outliers(), search=False, **SHORT),
    "outliers on a slope": lambda: make_sampler(outliers_on_a_slope(), search=False, **SHORT),
    "counts": lambda: make_sampler(counted_bumps(), search=False, **SHORT),
    "integrated": lambda: make_sampler(tones_on_a_trend(), search=False, **SHORT),
    "discrete": lambda: make_sampler(countable(), **SHORT),
    "vectors": lambda: make_sampler(vectors(), **SHORT),
    "shaped signals": lambda: make_sampler(shaped_peaks(), **SHORT),
    "tempered signals": lambda: make_sampler(waves(), temperatures=2, **SHORT),
    "oriented": lambda: make_sampler(polarised_lines(), **SHORT),
    "cells": lambda: make_sampler(tiles(), search=False, **SHORT),
    "tempered layers": lambda: make_sampler(steps(), temperatures=2, search=False, **SHORT),
    "summed noise": lambda: make_sampler(lines_in_summed_noise(), search=False, **SHORT),
    "local signals": lambda: make_sampler(lines(), **SHORT),
}
