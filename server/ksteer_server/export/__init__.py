"""Turns an MRD image file into DICOM, NIfTI, PNG or GIF."""
