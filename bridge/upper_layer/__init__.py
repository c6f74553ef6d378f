"""Associations and the messages on them (PS3.8, PS3.7), over pynetdicom. Start at `association`."""
