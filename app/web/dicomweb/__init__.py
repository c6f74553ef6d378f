"""The DICOMweb transactions (PS3.18), with a module for each.

Start at `store` (STOW-RS), `search` (QIDO-RS) and `retrieve` (WADO-RS). A transaction's module has
its handlers first and its routes last. A handler's docstring is its description in OpenAPI.
"""
