"""Radiation dose. `calculation` works it out for each study, and `queries` reports it.

`app.dicom.dose` knows where each value is found in a report or an image.
"""
