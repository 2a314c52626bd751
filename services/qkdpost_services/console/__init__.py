"""What draws on a terminal, or waits for Ctrl-C."""
