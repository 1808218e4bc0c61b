"""One live MRD connection, from its first byte to its close, for the server and for Gadgetron."""
