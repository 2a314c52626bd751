"""The service. A record's way: sockets → intake → bookkeeper → loop, which publishes."""

from qkdpost_services.service.loop import Service
from qkdpost_services.service.options import ServiceOptions

__all__ = ["Service", "ServiceOptions"]
