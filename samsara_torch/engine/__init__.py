"""The continuous-time chain: rates, the evolver, warm-up and tempering."""
