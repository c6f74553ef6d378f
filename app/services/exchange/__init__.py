"""Deal with other systems: send, route, pull, print, write media and call webhooks.

Start at `peers`. `network` declares what these services need of the DIMSE and HTTP clients.
"""
