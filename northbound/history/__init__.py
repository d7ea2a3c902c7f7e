"""Records the changes of chosen tags in SQLite, and reads them back."""
