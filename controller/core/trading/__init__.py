"""What the core does in the markets: plans, bids, restoration and settlement."""
