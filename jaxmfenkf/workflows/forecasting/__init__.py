"""Running a cycled ensemble on with no observations, and scoring that once they have come."""
