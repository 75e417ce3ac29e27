"""galaxy and coal with their default settings, against the published p(k)."""

from argparse import ArgumentParser

from commands import names_and_overrides

import samsara_torch as st

PUBLISHED = {
    # Richardson & Green (1997), Table 1, as the R package sBIC quotes it.
    "galaxy": (
        "mix",
        3,
        [0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040, 0.023, 0.013, 0.006, 0.003],
    ),
    # Green (2003), as Hastie's thesis quotes it.
    "coal": ("change", 1, [0.058, 0.251, 0.294, 0.236, 0.117, 0.044]),
}
"""For each experiment: its species, the first count k, and p(k) from there on."""
TOLERANCE = 0.015


def largest_difference(experiment: str, overrides: list[str]) -> float:
    name, first, published = PUBLISHED[experiment]
    result = st.sample(experiment, *overrides, progress=False)
    found, errors, summary = result.count_posterior(name), result.count_errors(name), result.summary
    seconds = summary["warmup_seconds"] + summary["sampling_seconds"]
    print(
        f"{experiment}: converged {result.converged} in {seconds:.0f} s\n   k  ours      "
        "        published"
    )
    for k, p in enumerate(published, first):
        print(f"  {k:2}  {found.get(k, 0):.3f} +/- {errors.get(k, 0):.3f}   {p:.3f}")
    largest = max(abs(found.get(k, 0) - p) for k, p in enumerate(published, first))
    print(f"  largest difference {largest:.4f}", flush=True)
    return largest


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("words", nargs="*", metavar="EXPERIMENT or OVERRIDE")
    names, overrides = names_and_overrides(parser.parse_args().words)
    return max(largest_difference(name, overrides) for name in names or PUBLISHED) <= TOLERANCE
