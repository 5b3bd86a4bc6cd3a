"""Running outside programs, here or on a cluster. Nothing in this folder knows of filters."""
