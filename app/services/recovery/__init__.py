"""Rebuild the catalog from the files and the journal, or from a backup.

Start at `rebuild`, which `reindex`, `restore` and an ordinary start all come through.
docs/recovery.md has the rules.
"""
