"""One stored file at a time: parse it, tell whether it is listed, and repair it from a copy.

Start at `parsing`.
"""
