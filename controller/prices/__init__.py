"""Prices from files, from online sources and from a seeded generator."""
