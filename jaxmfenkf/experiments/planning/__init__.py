"""Choosing a filter for a budget."""
