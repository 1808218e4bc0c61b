"""MRD (ISMRMRD v1): messages, the wire, files and the XML header."""
