"""Check at full length that answers are right and that nothing is lost.

These take too long for the tests, which run short versions of some. The exit status is 1 if a
check fails.
"""

from commands import dispatch

COMMANDS = {
    "calibration": ("calibration.main", "whether stated errors cover a known mean count"),
    "published": ("published.main", "galaxy and coal, against the published posteriors"),
    "modes": ("modes.main", "random problems with several modes, against their exact weights"),
    "false_alarms": ("false_alarms.main", "the experiments on pure noise, and in other units"),
    "claims": ("claims.main", "the experiments on files with red noise, outliers and odd shapes"),
    "signals": ("signals.main", "recovery of injected sines and Lorentzians"),
    "crowded": ("crowded.main", "recovery of a crowded spectrum's lines"),
    "binaries": ("binaries.main", "recovery of injected LISA binaries"),
    "nested": ("nested.main", "Bayes factors, against nested sampling by dynesty"),
    "petra": ("petra.main", "the catalogue, against petra-catalogs"),
    "kills": ("kills.main", "runs that are killed at random moments resume to the same draws"),
    "limits": ("limits.main", "inputs past the limits are refused, and costs grow linearly"),
    "fuzz": ("fuzz.main", "mutated text gives a table or a DataError"),
    "install": ("install.main", "a run works after each way of installing"),
}

if __name__ == "__main__":
    dispatch(__doc__, "validation", COMMANDS)
