"""Sources of samples, and gradient estimators."""
