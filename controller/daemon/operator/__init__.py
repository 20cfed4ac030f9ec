"""The operator's instructions, which arrive over a socket in the state folder."""
