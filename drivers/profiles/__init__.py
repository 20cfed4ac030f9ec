"""Device profiles: their schema, their codecs and the shipped TOML files."""
