"""Store what arrives by STOW-RS, C-STORE or `filmroom import`. Start at `ingest`."""
