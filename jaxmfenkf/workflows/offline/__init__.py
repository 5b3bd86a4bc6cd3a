"""`jaxmfenkf analyse`: one analysis of a model's restart files."""
