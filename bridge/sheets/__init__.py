"""Tag lists as spreadsheets hold them: out of a mapping, and into one."""
