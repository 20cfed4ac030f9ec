"""The statement: what a site earned and delivered in a period, from its store."""
