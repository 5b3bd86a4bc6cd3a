"""Ready-made problems, and the experiments that are run on a problem."""
