"""The HTTP server: routes, status, metrics and the status page."""
