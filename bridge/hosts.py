"""Tell which of a peer's hosts an IP address belongs to."""

import ipaddress
import socket

from app.config.value_types import Address
from app.services.exchange.network import Destination


def in_calling_order(to: Destination) -> list[Address]:
    """Return a peer's addresses as they are listed, but with the host that has asked first."""
    addresses = to.peer.addresses
    asked_from = to.asked_from
    if not asked_from or len(addresses) < 2:
        return addresses
    return sorted(addresses, key=lambda address: not resolves_to(address.host, asked_from))


def resolves_to(host: str, address: str) -> bool:
    """Tell whether an IP address is one of a host's."""
    try:
        socket_addresses = [sockaddr for *_, sockaddr in socket.getaddrinfo(host, None)]
        host_addresses = {_parse_address(str(sockaddr[0])) for sockaddr in socket_addresses}
    except (OSError, UnicodeError):
        return False
    return _parse_address(address) in host_addresses


def _parse_address(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Parse an IP address, dropping its zone and unwrapping an IPv4 address mapped into IPv6."""
    parsed = ipaddress.ip_address(address.partition("%")[0])
    if isinstance(parsed, ipaddress.IPv6Address) and parsed.ipv4_mapped is not None:
        return parsed.ipv4_mapped
    return parsed
