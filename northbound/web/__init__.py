"""A read-only page for people, and health and metrics for machines."""
