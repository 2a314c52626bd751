"""ETSI GS QKD 014: handing a site's keys to their users."""
