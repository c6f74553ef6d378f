"""Store what arrives by STOW-RS, C-STORE or `filmroom import`. Start at `ingest`.

A received file is parsed by `validation` and committed by `batch`. `duplicates` decides what
becomes of it if its SOP Instance UID is already stored.
"""
