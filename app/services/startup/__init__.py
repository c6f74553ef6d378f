"""Open an archive: check it, create or upgrade it, and let its catalog catch up with the journal.

Start at `opening`, which calls the other modules in order.
"""
