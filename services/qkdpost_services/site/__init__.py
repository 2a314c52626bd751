"""Alice's and Bob's processes: the protocol, with a folder, a socket and a clock."""

from qkdpost_services.console.extras import require_extra

require_extra("keys", "Making keys")
