"""The Kalman gain K = PHᵀ(HPHᵀ + R)⁻¹, equation 4.8 of the paper. It is applied, and never formed as a matrix.

ensemble.py   with no localization, as in the paper; or with each entry damped by its sample correlation
tapered.py    with both covariances tapered by distance; banded.py is the same for a short radius
local.py      each patch of the grid by itself, as in the LETKF
"""
