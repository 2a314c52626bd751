"""Our own messages, logs and key files: one module for each format."""
