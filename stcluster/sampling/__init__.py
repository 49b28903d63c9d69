"""From a NumPyro model to a fit: kernels, warm-up, chains and diagnostics."""
