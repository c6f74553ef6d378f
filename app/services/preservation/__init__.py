"""Keep what is stored safe: verify, back up, copy, commit, delete and migrate.

Start at `integrity`. Bringing an archive back is in `app.services.recovery`.
"""
