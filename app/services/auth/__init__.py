"""Who a credential stands for. Start at `tokens`. Roles are in `app.services.callers`."""
