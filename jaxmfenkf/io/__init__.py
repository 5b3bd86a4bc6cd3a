"""Configuration, and the files that users bring or keep. Nothing here unpickles or evaluates data."""
