"""Run galactic_binaries from empty on simulated bands, and score each catalogue by matching.py.

It passes if every run converges within 20 minutes, with no loud false entry, and 95% of the
binaries with an SNR of 10 or more are catalogued.
"""

import argparse
import math
import time

import torch

import samsara_torch as st
from samsara_torch.models import galactic_binaries
from validation.matching import Score, score

LOUD = 10.0  # SNR
COMPLETE = 0.95
SECONDS = 1200


def judge(result: st.Result) -> Score:
    settings = dict(result.config["model"])
    given = {key: x for key, x in settings.pop("injection").items() if x is not None}
    del settings["_target_"]
    band, _, truth = galactic_binaries.inject(**given, **settings)
    model = galactic_binaries.band_model(band, window=settings["window"])
    likelihood = model.likelihood
    assert isinstance(likelihood, st.SignalLikelihood)
    sigma = (band.duration * galactic_binaries.noise_psd(band.frequencies, band.tdi2) / 2) ** 0.5

    def whitened(binaries: torch.Tensor) -> torch.Tensor:
        names = model.species["binary"].names
        listed = [dict(zip(names, row, strict=True)) for row in binaries.tolist()]
        total = likelihood.signal(model.society({"binary": listed}))[0] / torch.from_numpy(sigma)
        return torch.view_as_real(total).flatten() * math.sqrt(2)

    found = score(result, "binary", truth["binary"].values[0], whitened, LOUD)
    print(
        f"  {found.loud - len(found.missed)} of {found.loud} with SNR >= {LOUD:g} found; "
        f"{len(found.false)} of {found.claimed} loud entries false",
        *(f"  missed: {line}" for line in found.missed),
        *(f"  false: {line}" for line in found.false),
        sep="\n",
    )
    return found


def main(parser: argparse.ArgumentParser) -> bool:
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="of the bands")
    given, scores, sound = parser.parse_intermixed_args(), [], True
    for seed in given.seeds:
        wall, cpu = time.perf_counter(), time.process_time()
        words = f"model.injection.seed={seed}", "progress=false", *given.overrides
        result = st.sample("galactic_binaries", *words)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"band {seed}: converged {result.converged} after {wall:.0f} s ({cpu:.0f} CPU s)")
        scores.append(judge(result))
        sound = sound and result.converged and wall <= SECONDS and not scores[-1].false
    missed, loud = sum(len(s.missed) for s in scores), sum(s.loud for s in scores)
    return sound and missed <= (1 - COMPLETE) * loud
