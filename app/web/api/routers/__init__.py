"""One FastAPI router for each subject of the management API. Start with `jobs`.

A new router is listed in `app.web.api.registry`.
"""
