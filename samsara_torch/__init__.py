"""Trans-dimensional Bayesian sampling by continuous-time birth-death-mutation MCMC."""
