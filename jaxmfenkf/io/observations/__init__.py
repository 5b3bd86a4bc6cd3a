"""Observation files. Each format is one file here that makes a `Table`, and all share what follows from that."""
