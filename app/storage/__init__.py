"""Keep immutable files in a folder or an S3 bucket, under keys that the archive makes.

Start at `file_store.FileStore`, the interface that both kinds of storage provide. A file is written
to a `spool.Spool` first, and then handed to a store. `locations.Location` pairs the store of an
archive's files with the store of its journal.
"""
