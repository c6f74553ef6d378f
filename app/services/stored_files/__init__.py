"""Work on one stored file at a time: parse it, look it up in the catalog, repair it from a copy.

Start at `parsing`.
"""
