"""The services of OPC UA Part 4, one module a service set."""
