"""Radiation dose. `calculation` works it out for each study, and `queries` reports it.

`labels` says whose each event is, as it is read. `app.dicom.dose` knows where each value is
found in a report or an image.
"""
