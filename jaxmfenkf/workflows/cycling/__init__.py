"""`jaxmfenkf cycle`: an outside program and the analysis, in turn."""
