"""Model and study files, expressions and priors, as frozen and validated values."""
