"""The operator's orders, which arrive over a socket in the state folder."""
