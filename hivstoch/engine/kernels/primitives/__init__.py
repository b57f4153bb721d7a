"""What kernels are built from: structs, SIMD vectors, random numbers and samplers."""
