"""`group3-loop`: a Group3 Loop Controller, through its dualport RAM."""
