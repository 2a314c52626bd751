"""Files and messages: one module for each format."""
