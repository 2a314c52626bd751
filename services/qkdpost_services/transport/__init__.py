"""How bytes reach other processes: addresses, CURVE and the HTTP server."""
