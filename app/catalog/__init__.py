"""What the archive knows about its files, in SQLite or PostgreSQL. Only this package holds SQL.

Start at `tables` for the schema, and at `database` for connections and transactions. `indexing`
writes instances, `search` finds them, and `locator` says where their files are. `repositories`
has the other tables, and `journal` records the decisions that the files alone would not give again.
"""
