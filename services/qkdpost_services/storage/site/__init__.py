"""A site's private folder: one database for the protocol's memory and the stock of keys."""
