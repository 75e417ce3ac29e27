"""51 Peg with kima, in its own environment: run_kima.py SEED STEPS SAVE_INTERVAL OUTPUT.npz"""

import os
import sys
from pathlib import Path

import numpy as np

os.environ["MPLBACKEND"] = "Agg"

import kima
from kima import distributions

seed, steps, interval = map(int, sys.argv[1:4])
path = str(Path(kima.__file__).parent / "examples" / "_51Peg" / "51Peg.rv")
model = kima.RVmodel(fix=False, npmax=1, data=kima.RVData(path))
model.Cprior, model.Jprior = distributions.Uniform(-20, 20), distributions.Uniform(0, 20)
model.conditional.Pprior = distributions.LogUniform(1, 1e4)
model.conditional.Kprior = distributions.LogUniform(0.5, 200)
model.conditional.eprior = distributions.Uniform(0, 0.8)
# As in its own example for this star, but for the length and the saving.
kima.run(
    model,
    steps=steps,
    num_threads=4,
    num_particles=2,
    new_level_interval=2000,
    save_interval=interval,
    seed=seed,
)
found = kima.load_results(model)
draws = found.posteriors
np.savez(
    sys.argv[4],
    ess=found.ESS,
    data=np.loadtxt(path),
    period=draws.P[:, 0],
    amplitude=draws.K[:, 0],
    eccentricity=draws.e[:, 0],
    offset=np.ravel(draws.vsys),
    jitter=np.ravel(draws.jitter),
)
