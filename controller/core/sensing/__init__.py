"""What to believe of the readings."""
