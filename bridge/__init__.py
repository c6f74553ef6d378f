"""DIMSE, translated to the services that HTTP uses too. Start at `listener`.

pynetdicom runs the upper layer. `link` carries messages over it, and a module for each service
class decodes a request, calls one service and encodes the answer.
"""
