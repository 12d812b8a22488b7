"""The Cholesky factor of H, the curvature of the h-likelihood, and its selected inverse."""
