"""The figures of each kind of result: a module each, whose `plots` lists them by name."""
