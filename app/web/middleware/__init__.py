"""The middleware that each request passes before routing: `access_log`, then `origin_check`."""
