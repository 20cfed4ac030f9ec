"""The truesoc application. Its interface is the command line, the config, HTTP and the metrics."""
