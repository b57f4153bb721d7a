"""Code that numba compiles. It works on raw memory, allocates nothing and returns codes."""
