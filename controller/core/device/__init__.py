"""What the device really holds and gives, whatever it was told and whatever it claims."""
