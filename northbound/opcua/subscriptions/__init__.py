"""What carries a change from the tag store to a Publish response."""
