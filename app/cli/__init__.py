"""The `filmroom` commands. `app.main` puts them together."""
