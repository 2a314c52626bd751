"""Alice's and Bob's processes: the protocol, with a folder, a socket and a clock."""
