"""Open an archive: check it, create or upgrade it, and let it catch up. Start at `opening`."""
