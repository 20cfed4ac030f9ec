"""The planner in a child process, and the planning step that calls it."""
