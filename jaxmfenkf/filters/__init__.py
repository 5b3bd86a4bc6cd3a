"""Ensemble filters. A filter knows nothing of oceans or files.

To follow the paper's filter, read `forecast.py` and then `analysis.py`.
"""
