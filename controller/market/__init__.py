"""Calendar, bids, awards, forecasts and settlement."""
