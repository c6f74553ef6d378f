"""HTTP. `application.create_app` builds the FastAPI application from each module's `ROUTES`."""
