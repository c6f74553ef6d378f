"""Radiation dose. `calculation` works it out for each study, and `queries` reports it.

Where a value is found in a report or an image is in `app.dicom.dose`.
"""
