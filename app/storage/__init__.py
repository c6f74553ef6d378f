"""Immutable files under keys that the archive makes. Start at `store.Store`."""
