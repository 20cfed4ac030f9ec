"""The daemon's core against the emulator's plant, with no sockets."""
