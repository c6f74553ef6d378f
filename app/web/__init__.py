"""Serve the archive over HTTP. Start at `application.create_app`, which puts the parts together.

`dicomweb`, `console`, `metrics` and `operations` list their routes as rows of `routes.Route`. The
management API, in `api`, is made of FastAPI routers. Either way, a request passes the `middleware`
and is admitted by `auth` before its handler runs. `client` calls DICOMweb peers and webhooks.
"""
