"""The `fieldbridge` command."""
