"""Running a user's Python code on stand-ins, without changing it or anything that it can reach."""
