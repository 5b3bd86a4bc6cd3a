"""The stages of an analysis, one to a file. None knows of filters."""
