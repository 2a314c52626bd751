"""What Alice's and Bob's sites say to each other, and what each remembers: see docs/protocol.md.

Bob leads, and Alice only ever answers. Neither has a socket or a clock: he calls a `Line`, she is
handed his messages, and both write to a `Memory`.
"""
