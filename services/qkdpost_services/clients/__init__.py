"""A small client for each of the service's sockets. Each is a context manager, for one thread."""

from qkdpost_services.clients.base import NoAnswer
from qkdpost_services.clients.control import Control
from qkdpost_services.clients.producer import Producer
from qkdpost_services.clients.publisher import Publisher
from qkdpost_services.clients.subscriber import Subscriber

__all__ = ["Control", "NoAnswer", "Producer", "Publisher", "Subscriber"]
