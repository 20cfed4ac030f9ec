"""What to believe of the readings: validation, deratings, the ends and the alert state."""
