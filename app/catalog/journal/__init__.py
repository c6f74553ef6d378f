"""Record each transaction's decisions as a journal entry. Start at `recorder`.

`app.services.journal` writes entries out to storage, and `app.catalog.replay` applies them again.
"""
