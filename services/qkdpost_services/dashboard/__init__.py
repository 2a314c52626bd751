"""What --http serves, and the report, which is drawn by the same code.

A status's way: process → (a pipe) → __main__ → server → routes → pages or metrics.
"""

from qkdpost_services.dashboard.process import Dashboard

__all__ = ["Dashboard"]
