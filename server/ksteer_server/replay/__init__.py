"""Raw files through a chain, in process or on a server, singly or in batches."""
