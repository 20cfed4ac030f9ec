"""State plus event gives decisions. No I/O, and time comes in as a value."""
