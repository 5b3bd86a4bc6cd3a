"""Cheaper models, and the maps that tie them to the model above."""
