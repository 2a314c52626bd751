"""The audit: many simulated blocks, each bound held against their truth. See docs/audit.md."""
