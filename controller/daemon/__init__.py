"""The async shell around the core: sockets, clocks, the solver process and the store."""
