"""Whether the reserve that was sold is there."""
