"""What the archive knows about its files, in SQLite or PostgreSQL.

`database.Catalog` hands out connections. `ledger` writes, `finder` searches, `holdings` locates.
"""
