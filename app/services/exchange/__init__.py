"""Deal with other systems: send, route, query, pull, print, write media and call webhooks.

Start at `peers` and `sending`. `network` declares what these services need of the DIMSE and HTTP
clients.
"""
