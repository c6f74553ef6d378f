"""What the archive does. A service takes the `Archive` and a `Caller`, and knows no protocol.

Start at `ingestion.ingest`, `search` and `retrieval.retrieve`. The modules beside this one are
what every package needs. docs/architecture.md gives the order in which the packages may import.
"""
