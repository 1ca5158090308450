"""The recurrences, each the paper's algorithm of that name, and what they share."""
