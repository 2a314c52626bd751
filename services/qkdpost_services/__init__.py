"""The qkdpost service, its clients, ledger, dashboard and command line."""
