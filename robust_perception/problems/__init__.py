"""Models: their residuals, weighted solver, degeneracy test and covariance."""
