"""HTTP. `application.create` builds the FastAPI application from each module's `ROUTES`."""
