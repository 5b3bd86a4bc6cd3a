"""Ensemble filters. A filter knows nothing of oceans or files."""
