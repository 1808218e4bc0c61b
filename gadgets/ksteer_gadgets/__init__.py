"""Mathematics, MRD input and output, gadgets and chains."""
