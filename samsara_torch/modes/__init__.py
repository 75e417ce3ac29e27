"""The search that suits any model, and Laplace approximations of the modes that it finds."""
