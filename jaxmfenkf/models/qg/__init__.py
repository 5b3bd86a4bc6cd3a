"""The quasi-geostrophic double gyre: its equation, Poisson solver, transport and grid transfer."""
