"""Give out stored instances, their metadata, frames and pictures.

Start at `retrieve`, which finds the instances. `outgoing` then makes DICOM files of them,
`bulk_data` frames, and `render` and `thumbnails` pictures.
"""
