"""`jaxmfenkf invert`: an outside program, fitted to a whole record."""
