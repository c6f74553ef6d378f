"""The archive as a client of DICOMweb peers and of webhooks.

This package implements the services' `network.Web`.
"""

from app.web.client.retrieve import fetch, pull
from app.web.client.search import echo, find, find_orders
from app.web.client.store import send
from app.web.client.webhooks import post

__all__ = ["echo", "fetch", "find", "find_orders", "post", "pull", "send"]
