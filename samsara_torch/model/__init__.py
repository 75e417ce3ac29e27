"""What is sampled: species, societies, priors and likelihoods."""
