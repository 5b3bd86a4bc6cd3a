"""A level that is learned from forecasts of the full model."""
