"""What a state holds, and where."""
