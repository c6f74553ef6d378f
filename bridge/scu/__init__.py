"""The archive as a service class user, with a module for each service class.

Start at `requestor`. The services reach these modules through `bridge.client`.
"""
