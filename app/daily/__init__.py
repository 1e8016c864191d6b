"""Running a plan day by day, without foresight."""
