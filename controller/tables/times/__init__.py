"""When a row is: dates and times in any spelling, time zones, and numbered hours."""
