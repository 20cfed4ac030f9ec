"""What the daemon shows of itself. Each topic has its part of /api/status and its metrics side by side."""
