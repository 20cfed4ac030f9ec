"""What survives a restart: the SQLite store, its format, and recovery after a crash."""
