"""OPC UA, with its certificates."""
