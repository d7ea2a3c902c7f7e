"""The certificate store, as certs/README.md lays it out. Nothing here imports asyncua."""
