"""Reading and checking scenario files, and writing them out again."""
