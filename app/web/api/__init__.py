"""The management API under /api/v1: plain JSON, with cursor paging.

Start with `routers/jobs.py`, a short and typical router. The routers share `dependencies` (the
archive, the caller and their role), `parameters`, `paging` and `models`. `route` is what happens
around every endpoint, `mount` joins the routers to the application, and `openapi` describes them.
"""
