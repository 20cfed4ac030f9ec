"""What the core learns about the battery, and the recalibration visits that it learns from."""
