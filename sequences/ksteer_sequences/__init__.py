"""The sequence side: Pulseq builders, the feedback client, the virtual scanner and phantoms."""
