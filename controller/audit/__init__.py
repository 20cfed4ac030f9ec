"""A battery's logged history, through the daemon's own validation and learning."""
