"""Error correction and verification. Arrays and bytes in and out."""
