"""What `qkdpost optimize`, `sweep` and `table` do between their options and the planner."""
