"""Siemens twix (`.dat`) files, read as the MRD messages that siemens_to_ismrmrd would write."""
