"""The archive as a service class provider: decode a request, call one service, encode the answer.

Start at `acceptor`, which hands each request to the module of its service class.
"""
