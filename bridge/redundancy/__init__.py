"""A pair of bridges of which etcd makes one the active one. Only `client` imports the extra's library."""
