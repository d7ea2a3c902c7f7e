"""The address space: standard nodes from a table, and tag nodes made on demand from the tag store."""
