"""The Laplace approximation, for any model whose latent states form a Markov chain."""
