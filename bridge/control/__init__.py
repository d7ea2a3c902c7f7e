"""The socket in the state folder through which commands reach a running bridge."""
