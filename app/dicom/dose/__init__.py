"""Extract radiation dose from DICOM objects, and add it up for a study.

Start with `sources`, which reads one object, and leaves an image's header to `attributes`. `fields`
and `detail_fields` say where each value is, `units` converts the values, and `counting` combines a
study's sources so that each exposure counts once.
"""
