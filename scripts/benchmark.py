"""Measure speed and memory. The figures are in docs/benchmarks.md.

Use an otherwise idle machine. The first comparison with Eryn or BayesBay installs them into
.venv-peers.
"""

from commands import dispatch

COMMANDS = {
    "time": ("time_to_answer.main", "time to a converged answer, beside another commit"),
    "ablate": ("ablation.main", "what each default move, and compilation, is worth"),
    "analytic": ("counts.analytic", "the analytic target, beside Eryn and BayesBay"),
    "mixture": ("counts.mixture", "a Gaussian mixture, beside Eryn and BayesBay"),
    "numpy_pulses": ("calls.numpy_pulses", "a cheap NumPy function, beside Eryn and BayesBay"),
    "layers": ("calls.layers", "an expensive forward model, beside Eryn and BayesBay"),
    "tomography": ("tomography.main", "Voronoi tomography, beside Eryn and BayesBay"),
    "signals": ("signals.events", "likelihood evaluations per second with signals, beside Eryn"),
    "discovery": ("signals.discovery", "signals found from an empty start, beside Eryn"),
    "kima": ("kima.main", "the planet of 51 Peg, beside kima"),
    "workers": ("calls.workers", "a pool of two workers against one"),
    "long_run": ("long_run.main", "memory and speed at ten times the usual length"),
    "comparison": ("overheads.comparison", "the cost of checking compiled code against torch"),
    "whitening": ("overheads.whitening", "how the cost of correlated noise grows with the points"),
    "time_limit": ("overheads.time_limit", "how closely run.total_seconds is kept"),
}

if __name__ == "__main__":
    dispatch(__doc__, "benchmarks", COMMANDS)
