"""What every HTTP request passes before it is routed. `access_log` is first, then `origin_check`."""
