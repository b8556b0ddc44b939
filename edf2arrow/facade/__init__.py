"""What users hold and call: `Recording`, and the ways to get and write one."""
