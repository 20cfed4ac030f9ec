"""The trader's interface: bids out, awards in."""
