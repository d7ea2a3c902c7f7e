"""What simulators share, and the process that runs them."""
