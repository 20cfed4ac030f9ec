"""What is learned about the battery: its SOC error, its capacity, its losses and its tapers."""
