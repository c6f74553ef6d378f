"""The DICOMweb transactions (PS3.18), a module for each."""
